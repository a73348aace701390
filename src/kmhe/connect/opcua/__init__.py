"""The OPC UA client. It uses asyncua's plain services only, since its own reconnecting loses readings and tags.

session      one connection, with calls that wait for their answer; security has its certificates
reader       the subscription, and tags that vanish; history fills the gap before it; values are their readings
writer       estimates, with their quality where the server takes one
client       all of these as a `client.Client`, and --check
"""
