"""The embedded broker's process. It inherits its listening sockets, and ends with its parent."""

import asyncio
import json
import logging
import os
import socket
import sys

from lowtide_aggregator.broker.server import Server

WATCH_S = 0.25


async def serve(parent: int, plain: int) -> None:
    server = Server(None)
    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(server.listen(socket.socket(fileno=plain), None))
        print("ready", flush=True)
        while os.getppid() == parent:
            await asyncio.sleep(WATCH_S)
        os._exit(0)


if __name__ == "__main__":
    logging.basicConfig(format="lowtide broker: %(message)s")
    asyncio.run(serve(**json.loads(sys.argv[1])))
