"""The least that an asyncio agent could do: decode a message and send it back."""

import asyncio
import sys

import msgpack
import zmq.asyncio


async def serve(endpoint: str) -> None:
    socket = zmq.asyncio.Context().socket(zmq.ROUTER)
    socket.bind(endpoint)
    while True:
        sender, message = await socket.recv_multipart()
        await socket.send_multipart([sender, msgpack.packb(msgpack.unpackb(message))])


if __name__ == "__main__":
    asyncio.run(serve(sys.argv[1]))
