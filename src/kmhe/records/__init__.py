"""From tables to evenly sampled episodes, and their scaling. `assembly.make_record` lists the steps.

    sheet      signals that share their times, as `kmhe.tables` reads them
    signal     an input or a sensor; its values are readings
    run        a batch, or a stretch of rows over which the clock does not restart
    sample     a row on the grid of the sampling period
    episode    consecutive samples with no long gap

The rules that recognise runs, periods, held values and shutdowns are kmhe's own. `settings.py` has their thresholds.
Functions append what they assumed or left out to a list `notes`, which the user gets to see.
"""
