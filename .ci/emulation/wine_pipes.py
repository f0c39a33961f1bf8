"""A pytest plug-in for Wine, whose pipes lose an empty message.

`ProcessPoolExecutor` wakes its own thread with one, and then hangs, with or without minippl.
"""

from multiprocessing.connection import PipeConnection

_send = PipeConnection.send_bytes
PipeConnection.send_bytes = lambda pipe, data, *part: _send(pipe, data or b".", *part)
