"""`kmhe connect`: the service that reads a plant's tags, estimates, and writes the estimates back.

One thread does all that changes the tables, so that its order is plain: journal, estimate, log, and only then
acknowledge and publish. After any fault it starts again from what is on the disk.

    link                       link.yaml
    mqtt/, opcua/              a `client` each, run by a `connection`, which sends the loop `events`
    service                    the loop
      recorder                 each reading into the `journal`, or set aside; labs does that for lab results
        admission              which are late, or ahead of the `source_clock`
      watermark                which have had their wait
      estimation               from the journal's readings to estimates, and its `checkpoint`
        pending, standing      readings that wait for their row; the values of tags that report only changes
        rows                   when a row is closed
        soft_sensor            rows and lab results through the model, and the alarm
    outbox, publisher          the log of estimates, and the thread that writes them to a server
    watchers                   threads that follow the `models` and the `lab_file`
    folder, daily_files        the files
    board, status, web         what the threads show each other; the page, /health and /metrics
    command, demo              what the command line calls

A *stream time* is a source time in the model's unit (timescale). A *moment* is a time of `time.monotonic`.
"""
