from pathlib import Path

import pytest

from kmhe import KmheError
from kmhe.mbr.instruments import EXACT, FIELD_ERRORS
from kmhe.pipeline.params import Params, load_params
from kmhe.pipeline.record_file import read_record

ROOT, HERE = Path(__file__).parents[2], Path(__file__).parent


def test_the_projects_files_hold_the_defaults_and_the_papers_settings():
    ours, paper = load_params(ROOT / "params.yaml"), load_params(ROOT / "benchmarks/paper/params.yaml")
    assert (ours.data.influent, ours.data.evaluation.scale.influent, ours.build) == ("varied", "wet", Params().build)
    assert (ours.data.instruments, paper.data.instruments, ours.data.evaluation.field) == (EXACT, EXACT, FIELD_ERRORS)
    assert (paper.train.paper.epochs, paper.train.paper.learning_rate, paper.build.paper.lambda_z) == (400, 1e-4, 600)


def test_a_record_that_gives_only_its_steps_keeps_its_seed():
    offline = Params.model_validate({"data": {"offline": {"steps": 50}}}).data.offline
    assert (offline.steps, offline.seed) == (50, 1)


def test_version_1_files_still_open():
    params, record = load_params(HERE / "params_v1.yaml"), read_record(HERE / "record_v1.parquet")
    assert (params.data, params.train) == (Params().data, Params().train), "a key left out keeps its meaning"
    assert params.data.offline.steps == 43008 and params.build.koopman.state == 1e-4
    assert [episode.rows for episode in record.episodes] == [3, 2] and record.columns.states == ("x1", "x2", "x3")


def test_a_record_of_version_2_keeps_its_schema_and_notes():
    record = read_record(HERE / "record_v2.parquet")
    assert record.reading.schema.readings.quality == {"validity": "1"} and record.reading.units["DO"] == "mg/L"
    assert record.episodes[0].rows == 12 and "was read as long" in record.notes[0]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_as_editors_save_it(tmp_path, encoding):
    (tmp_path / "p.yaml").write_bytes("# µ\r\ndata:\r\n  noise: 1e-3\r\n".encode(encoding))
    assert load_params(tmp_path / "p.yaml").data.noise == 0.001


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("train: {koopman: {epoch: 3}}", "unknown key train.koopman.epoch"),
        ("dta: {}", "unknown key dta"),
        ("train: {koopman: {epochs: many}}", "train.koopman.epochs is 'many'"),
        ("train: {koopman: {epochs: -1}}", "train.koopman: epochs is -1"),
        ("data: {noise: '0,01'}", "data.noise is '0,01'"),
        ("data: {test: {steps: 9, seed: 1}}", "test and offline share the seed 1"),
        ("data: {tables: {zone: Mars}}", "data.tables: .*no time zone"),
        ("data: {instruments: real}", "data.instruments: 'real' is no preset"),
        ("data: {instruments: {installed: [DO3]}}", "data.instruments: installed has 'DO3'"),
        ("data: {instruments: {errors: {sensors: {gain: 3}}}}", "data.instruments.errors.sensors: gain is 3"),
        ("data: {evaluation: {field: {sensors: {bias: 0.1}}}}", "unknown key data.evaluation.field.sensors.bias"),
        ("version: 2", "Upgrade kmhe"),
        ("data:\n\tnoise: 1", "line 2: not valid YAML"),
        ("data: {}\ndata: {}", "line 2: not valid YAML"),
        ("", "must hold sections"),
    ],
)
def test_mistakes_are_named(tmp_path, text, message):
    (tmp_path / "p.yaml").write_text(text)
    with pytest.raises(KmheError, match=f"p.yaml.*{message}"):
        load_params(tmp_path / "p.yaml")
