"""The MQTT client.

client       a `client.Client` on paho, and --check
pump         the thread that moves its bytes
payloads     what the messages hold
"""
