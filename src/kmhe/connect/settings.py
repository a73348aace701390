"""The limits and intervals of the service. All were chosen. Times are in seconds unless they say otherwise."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ConnectSettings:
    # Limits
    max_payload_bytes: int = 65_536  # of an MQTT message
    max_packet_bytes: int = 2**20  # a larger one is dropped by the broker
    max_opcua_message_bytes: int = 2**24
    max_unacknowledged: int = 20_000  # MQTT messages; the broker keeps the rest
    max_queued_readings: int = 50_000  # between a connection and the journal; the connection then pauses
    max_pending_readings: int = 200_000  # that wait for their row; the oldest then stop waiting
    max_tags: int = 5000
    remembered_readings: int = 64  # of each tag, by which a doubled one is told from a late one

    # Connections
    timeout: float = 5.0  # for an answer; after it the connection counts as broken
    retry_delays: tuple[float, ...] = (0.2, 0.5, 1.0, 2.0, 3.0)  # before each new attempt; the last repeats
    keepalive: float = 1.0  # between probes of a quiet connection
    probe_lead: float = 0.4  # the last part of `wait`, which no probe has to vouch for
    stall: float = 1.0  # a probe that takes longer shows that the network stood still
    session_expiry: int = 7 * 86_400  # for which the broker queues messages for an absent service
    opcua_session_timeout: float = 30.0  # short, since a PLC has few sessions and a killed service leaves one open
    publishing_interval: float = 0.05
    server_queue: int = 1000  # values of each tag that an OPC UA server keeps between two publications
    tag_check_interval: float = 0.5  # between looks for tags that have vanished or come back
    nodes_per_check: int = 25
    nodes_per_request: int = 100  # PLCs refuse long requests
    history_readings: int = 20_000  # that are fetched at a time, of all tags together
    heartbeat_interval: float = 1.0
    idle_interval: float = 0.2  # between a quiet connection's looks at what it has to write
    check_seconds: float = 3.0  # for which --check listens to the topics

    # The loop
    commit_interval: float = 0.02  # readings are gathered for so long before one write to the disk
    closing_interval: float = 0.01  # the least between two attempts to close rows
    instruments_interval: float = 1.0  # between two updates of their errors on the page, which take milliseconds
    checkpoint_interval: float = 60.0
    model_interval: float = 5.0  # between looks at the model's file or the registry
    lab_file_interval: float = 1.0
    disk_retry: float = 2.0
    repeat_notes_after: float = 600.0

    # Source times
    reach_periods: float = 1.5  # by which a reading may be ahead of the source clock and still be believed
    agreeing_periods: float = 3.0  # that readings on another clock must span, with none on the old one
    doubt_seconds: tuple[float, float] = (0.5, 3.0)  # limits on `wait` as the time for which such readings are held
    clock_tolerance: float = 60.0  # within which source times count as those of this machine's clock
    lab_margin: float = 0.01  # periods after the last closed row, from which a new lab result is known
    stale_periods: float = 3.0  # with no new row, after which the last estimate is marked

    # Files
    part_bytes: int = 2**23  # from which a day's file is continued in another
    lab_part_bytes: int = 2**16  # small, since the newest file is read again for each result
    replay_bytes: int = 10**8  # of the journal, about two million readings, on which a new model catches up
    replay_block: int = 100_000  # readings

    # The page
    page_port: int = 8750
    shown_rows: int = 300
    shown_labs: int = 2000
    shown_notes: int = 20


CONNECT = ConnectSettings()
