"""The pipe between a launcher and its child, which may be any stream socket."""

import socket

import msgpack

from bs_agent.process import Parcel, parcels, send
from cobeam.running.launcher import News


def test_orders_may_outgrow_the_pipe_and_only_whole_news_is_kept():
    near, far = socket.socketpair()
    with near, far:
        row = bytes(range(256)) * 20_000
        news = News(near, {"row": row})
        kind, orders = next(parcels(far))
        assert kind == Parcel.ORDERS and msgpack.unpackb(orders) == {"row": row}

        for checkpoint in (b"first", b"second"):
            send(far, Parcel.CHECKPOINT, checkpoint)
        far.sendall(msgpack.packb([Parcel.CHECKPOINT, b"cut short by a kill"])[:-3])
        far.shutdown(socket.SHUT_WR)
        assert msgpack.unpackb(news.last(Parcel.CHECKPOINT)) == b"second"
        assert news.last(Parcel.ERROR) is None
