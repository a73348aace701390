"""What keeps the whole suite quick."""

import os
import signal
import threading

from kmhe.startup import collect_garbage_rarely

# The longest first, so that the workers end together.
SLOW_FILES = [
    "flows/test_campaign_flows.py",
    "pipeline/test_dvc.py",
    "test_install.py",
    "flows/test_serving.py",
    "connect/test_opcua.py",
    "connect/test_mqtt.py",
    "tracking/test_registry.py",
    "test_jit.py",
    "methods/test_every_method.py",
    "released/test_0_2_0.py",
    "released/test_store.py",
    "released/test_project.py",
]


def pytest_configure():
    collect_garbage_rarely()
    # Or else each of the many processes that the tests start compiles the same modules again.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    # A shell starts a background job with Ctrl-C ignored, and the processes that the tests stop would inherit that.
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_modifyitems(config, items):
    places = {config.rootpath / "tests" / name: place for place, name in enumerate(SLOW_FILES)}
    items.sort(key=lambda item: places.get(item.path, len(places)))
