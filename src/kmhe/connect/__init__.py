"""`kmhe connect`: the service that reads a plant's tags, estimates, and writes the estimates back.

One thread does all that changes the folder, so that its order is plain: journal, acknowledge, estimate, log, publish.

    link                       link.yaml
    mqtt, opcua                a connection each, in a thread of its own (connection); they send it `events`
    service                    that thread's loop
      recorder                 which readings go into the `journal`, with source_clock for times that jump
      estimation               from the journal's readings to estimates, and its `checkpoint`
        pending, standing      readings that wait for their row; the values of tags that report only changes
        rows                   when a row is closed
        soft_sensor            rows and lab results through the model, and the alarm
      labs, models             lab results, and which model is in service
    outbox, dispatcher         the log of estimates, and what a connection has to write next
    status, web                the page, /health and /metrics
    command, check, demo       what the command line calls

A *stream time* is a source time in the model's unit (timescale). A *moment* is a time of `time.monotonic`.
"""
