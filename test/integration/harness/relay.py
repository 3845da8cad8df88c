"""A loopback relay in front of a server, which can fail at a chosen point of the conversation."""

import contextlib
import socket
import threading


class Trap:
    """Springs once, when a client sends `text`. From then on that connection passes nothing."""

    def __init__(self, text, delivered):
        self.text = text.encode()
        self.delivered = delivered
        self.link = None
        self.sprung = threading.Event()

    def wait(self):
        assert self.sprung.wait(60), f"no client sent {self.text}"

    def cut(self):
        self.link.close()

    def release(self):
        """Pass on what was held back, and carry on."""
        self.link.flowing.set()


class _Link:
    def __init__(self, relay, client):
        self.relay = relay
        self.client = client
        self.server = socket.create_connection(("127.0.0.1", relay.server.port))
        self.flowing = threading.Event()
        self.flowing.set()
        self.trap = None
        for source, target in ((client, self.server), (self.server, client)):
            target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=self._pump, args=(source, target), daemon=True).start()

    def close(self):
        for end in (self.client, self.server):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
        self.flowing.set()

    def _pump(self, source, target):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                if source is self.client and (trap := self.relay.take_trap(data)):
                    self.trap, trap.link = trap, self
                    self.flowing.clear()
                    if trap.delivered:
                        target.sendall(data)
                        continue
                if self.trap:
                    self.trap.sprung.set()
                self.flowing.wait()
                target.sendall(data)
        # A reset is passed on like any other end.
        self.flowing.wait()
        self.close()
        source.close()


class Relay:
    """Use it in a `with` block."""

    def __init__(self, server):
        self.server = server
        self.refuses = False
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._links = []
        self._traps = []
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        """From now on the port refuses connections, as that of a dead server does."""
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.cut()

    @property
    def port(self):
        return self._listener.getsockname()[1]

    def conninfo(self):
        return self.server.conninfo(port=self.port, sslmode="disable")

    def before(self, text):
        """Stop the next message that holds `text` on its way to the server."""
        self._traps.append(Trap(text, delivered=False))
        return self._traps[-1]

    def after(self, text):
        """Let the server act on the next message that holds `text`, and stop its answer."""
        self._traps.append(Trap(text, delivered=True))
        return self._traps[-1]

    def swallow(self):
        """The present connections stay open at both ends and pass nothing. New ones work."""
        for link in self._links:
            link.flowing.clear()

    def cut(self):
        for link in self._links:
            link.close()

    def take_trap(self, data):
        for trap in self._traps:
            if trap.text in data:
                self._traps.remove(trap)
                return trap
        return None

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                try:
                    if self.refuses:
                        raise ConnectionRefusedError
                    self._links.append(_Link(self, client))
                except OSError:
                    client.close()
