"""Lab results on their way to the engine. `online/bias/` computes the correction; this part decides when it may.

A result has two times. It was *sampled* at one, which ties it to the nearest step. It is *known* from the other, and
acts from the first row at or after that, but never on the row of its own sample.

`LabSource` reads the results, and `LabScheduler` delivers them. It keeps four logs, which go into the state file:
`ResultLog` of the results, `FilledLog` of the values between them, `RunLog` of the runs, and `StepLog` of the steps.
"""
