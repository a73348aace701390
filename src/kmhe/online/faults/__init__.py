"""Fault detection and isolation: which readings to use, and which to flag. See also docs/method/faults.md.

*Channels* are the sensors, then the inputs. Readings that the plant cannot have are dropped first (`levels.py`). From
there on all values are standardised, and two kinds of residual are tested.

Sudden faults (`monitor.py`) show in a reading's leave-one-out residual: its distance, in standard deviations, from
what all else in the window predicts. With Λ the precision of the window's data θ,

    e_i = (Λ·θ)_i / √Λ_ii,     a spike if |e_i| > its limit

The window follows a slow drift, so that is found by parity relations instead (`parity.py`; Chow and Willsky 1984).
These are linear relations among features φ of the channels, which held in training:

    r = W·φ,     m ← m + a·(r − m),     m ~ N(0, C) on a healthy plant

An offset b in channel i moves the mean of m to b·C[:, i]. The generalised likelihood ratio test (`isolation.py`;
Narasimhan and Mah 1987) then gives

    b̂_i = m_i / C_ii,     T_i = m_i² / C_ii

and the channel with the largest T_i is flagged if that passes its threshold. To do without a channel, m and C are
conditioned on its residual. The rules for widening a threshold, and for correcting a sensor, are kmhe's own.
"""
