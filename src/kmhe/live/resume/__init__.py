"""Carrying a stream on from one call to the next, with no row lost or estimated twice.

`call.py` is one call from start to end. It locks the state file (`transaction.py`), restores the stream from it
(`checkpoint.py`, or `takeover.py` for another model), finds the table's new rows (`overlap.py`), plans them
(`new_rows.py`), and replaces the output and the state file as one.
"""
