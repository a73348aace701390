"""Commands under Ctrl-C and SIGTERM. tests/flows has the same for the flows."""

import os
import signal
import subprocess
import sys

import pytest
import tank

MESSAGES = {signal.SIGINT: "kmhe: error: interrupted.\n", signal.SIGTERM: "kmhe: error: stopped by SIGTERM.\n"}
# The real command, which says when Lightning is in charge and then waits there.
FIT = """
import sys, time
from kmhe.cli import main
from kmhe.training.koopman import KoopmanModule
KoopmanModule.on_train_batch_start = lambda *_: print(flush=True) or time.sleep(600)
sys.exit(main())
"""
STUBBORN = """
import signal, sys, threading, time
from kmhe import stopping
stopping._SECONDS_TO_TIDY_UP = 0.5 if sys.argv[1] == "swallows" else 600
stopping._SECONDS_TO_EXIT = 0.1

def wait():
    print(flush=True)
    time.sleep(600)

def swallows():
    try:
        wait()
    except BaseException:
        time.sleep(600)

def disguises():
    try:
        wait()
    except BaseException:
        raise ImportError from None

def in_a_destructor():
    type("Slow", (), {"__del__": lambda _: wait()})()
    time.sleep(600)

def resumes_waits():
    signal.siginterrupt(signal.SIGTERM, False)
    threading.Timer(0.1, print, kwargs={"flush": True}).start()
    threading.Event().wait()

def leaves_a_thread():
    threading.Thread(target=time.sleep, args=[600]).start()
    wait()

def command():
    try:
        globals()[sys.argv[1]]()
    finally:
        print("tidied", flush=True)

sys.exit(stopping.run_until_stopped(command))
"""


def stop(number, script, *arguments, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script, *arguments], **pipes, **options) as process:
        try:
            assert process.stdout.readline(), process.stderr.read()
            process.send_signal(number)
            output, errors = process.communicate(timeout=120)
        finally:
            process.kill()
    assert process.returncode == 128 + number and errors.endswith(MESSAGES[number]) and "Traceback" not in errors
    return output


@pytest.mark.parametrize("number", MESSAGES)
def test_a_fit_stops_while_it_trains_also_in_a_job_of_slurm(tmp_path, number):
    tank.record(200).to_csv(tmp_path / "tank.csv", index=False)
    line = "fit tank.csv --sensors DO,pH --states NH4 --method koopman --out tank.kmhe"
    slurm = {"SLURM_NTASKS": "4", "SLURM_JOB_NAME": "fit", "SLURM_PROCID": "1"}
    stop(number, FIT, *line.split(), cwd=tmp_path, env=os.environ | slurm)
    assert [path.name for path in tmp_path.iterdir()] == ["tank.csv"]


@pytest.mark.parametrize("work", ["swallows", "disguises", "in_a_destructor", "resumes_waits", "leaves_a_thread"])
def test_work_that_resists_is_stopped_too(work):
    assert stop(signal.SIGTERM, STUBBORN, work) == ("" if work == "swallows" else "tidied\n")
