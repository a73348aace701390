"""Tables through an estimator. The engine wants one row for each period; real tables have gaps, repeats and batches.

    tables → Intake → rows → make_plan → Plan → Stream → Engine → estimates
    lab tables → LabSource → LabScheduler ────────↗

`frames.py` takes this route in memory, and `files.py` block by block. `resume/` carries it on from call to call,
and `watch.py` compares its estimates with the lab. All of it is kmhe's own. It keeps two promises: no estimate depends
on a later row, and rows fed in pieces give what they give at once.

Words used throughout:
    signal: an input or a sensor.
    row: a row of the caller's table.
    step: one sampling period of the model, and one step of the engine. A gap has steps with no row.
    run: a batch, or a stretch of rows over which the clock does not restart. Each begins with an empty window.
"""
