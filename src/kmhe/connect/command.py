"""What `kmhe connect` does, by its flags."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from kmhe.connect import credentials
from kmhe.connect.board import Board, show_notes
from kmhe.connect.client import Broken, Checked
from kmhe.connect.events import Inbox
from kmhe.connect.folder import lock_folder
from kmhe.connect.lab_file import LabFile
from kmhe.connect.link import Link, load_link
from kmhe.connect.models import ModelSource, Served
from kmhe.connect.outbox import Estimate
from kmhe.connect.service import Service, make_client
from kmhe.connect.web import serve_page
from kmhe.errors import KmheError

_SWITCH_INTERVAL = 0.001  # seconds for which a thread keeps Python to itself. A row passes through several.


def run(path: Path, is_dry_run: bool = False) -> None:
    """Until it is interrupted."""
    link = load_link(path)
    with _naming(path), ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory())) if is_dry_run else link.folder
        models = ModelSource(link, folder / "state" / "model.kmhe") if link.model else None
        board = Board(link, models.first() if models else None, is_dry_run)
        stack.enter_context(lock_folder(folder))
        stack.enter_context(show_notes(board))
        address = stack.enter_context(serve_page(link.page, board))
        task = f"Estimating with {board.served.version}" if board.served else "Recording, with no model"
        print(f"{task}{', as a dry run' if is_dry_run else ''}. The page is at {address}", flush=True)
        sys.setswitchinterval(_SWITCH_INTERVAL)
        _run_in_thread(Service(board, folder, models, partial(_print_estimate, board) if is_dry_run else None))


def check(path: Path) -> None:
    """Print a table of the tags. It raises KmheError after that if any has a fault."""
    link = load_link(path)
    lines = []
    served = None
    if link.model:
        try:
            served = ModelSource(link, Path()).load()
            lines.append(Checked("model", served.version, found=f"{len(served.tags)} signal(s)"))
        except KmheError as error:
            lines.append(Checked("model", link.model, fault=str(error)))
    with _naming(path):
        lines += _check_tags(link, served)
    table = [("key", "address", "type", "rights", "found", "verdict")]
    table += [(line.key, line.address, line.type, line.rights, line.found, line.verdict) for line in lines]
    widths = [max(len(row[column]) for row in table) for column in range(len(table[0]))]
    for row in table:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
    if faulty := [line.key for line in lines if line.fault]:
        raise KmheError(f"{path}: {len(faulty)} fault(s), the first at {faulty[0]}. See the table.")


def make_certificate(path: Path) -> None:
    link = load_link(path)
    server = link.opcua or link.mqtt
    assert server
    certificate_path, key_path = credentials.own_certificate_paths(server, link.folder)
    if certificate_path.exists():
        raise KmheError(f"{certificate_path}: exists already. Move it away to have a new one made.")
    credentials.make_certificate(certificate_path, key_path)
    thumbprint = credentials.thumbprint(credentials.read_certificates(certificate_path, "certificate")[0])
    print(f"Wrote {certificate_path}, with the thumbprint {thumbprint}. Have the server trust it.")


def _check_tags(link: Link, served: Served | None) -> list[Checked]:
    board = Board(link, served, is_dry_run=True)
    lines = []
    for protocol in link.protocols:
        inbox = Inbox()
        client = make_client(protocol, board, inbox, None, dict)
        is_broken = False
        try:
            lines += client.check()
        except Broken as error:
            is_broken = True
            lines.append(Checked(protocol, client.server, fault=f"It {error}"))
        finally:
            inbox.close()
            client.close(is_broken)
    if link.labs.file and served:
        try:
            results = LabFile(link).read_if_changed(served) or []
            lines.append(Checked("labs.file", str(link.labs.file), found=f"{len(results)} result(s)"))
        except KmheError as error:
            lines.append(Checked("labs.file", str(link.labs.file), fault=str(error)))
    return lines


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """An error that begins with a key of link.yaml gets the file's name too."""
    try:
        yield
    except KmheError as error:
        if str(error).partition(":")[0].partition(".")[0] not in Link.model_fields:
            raise
        raise KmheError(f"{path}, {error}") from None


def _run_in_thread(service: Service) -> None:
    """An interrupt reaches only the main thread, so the service's loop can stop between two rounds."""
    errors: list[BaseException] = []
    has_ended = threading.Event()

    def work() -> None:
        try:
            service.run()
        except BaseException as error:
            errors.append(error)
        has_ended.set()

    threading.Thread(target=work, name="service", daemon=True).start()
    try:
        has_ended.wait()
    finally:
        service.stopping.set()
        has_ended.wait()
    if errors:
        raise errors[0]


def _print_estimate(board: Board, estimate: Estimate) -> None:
    assert board.served
    names = [name for name in estimate.states if name in board.link.write] or estimate.states
    numbers = [f"{name} {value:.6g} ± {std:.2g}" for name in names for value, std in [estimate.value_and_std(name)]]
    print(board.served.timescale.to_json(estimate.time), *numbers, estimate.status, sep="  ", flush=True)
