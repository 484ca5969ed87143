"""An editor, as far as debugpy can tell: it speaks the debug adapter protocol to a real adapter."""

import contextlib
import itertools
import json
import queue
import socket
import subprocess
import sys
import threading

from . import kill_group

SECONDS = 120


class Session:
    """The editor's line to one process that is being debugged."""

    def __init__(self, incoming, outgoing):
        self._outgoing, self._numbers = outgoing, itertools.count(1)
        self._messages, self.unclaimed = queue.SimpleQueue(), []
        self.reader = threading.Thread(target=self._read, args=(incoming,), daemon=True)
        self.reader.start()

    def begin(self, command, configuration, breakpoints):
        self.request("initialize", adapterID="debugpy", linesStartAt1=True, columnsStartAt1=True)
        self._send(command, configuration)
        self.event("initialized")
        for path, line in breakpoints:
            self.request("setBreakpoints", source={"path": str(path)}, breakpoints=[{"line": line}])
        self.request("configurationDone")

    def request(self, command, **arguments):
        number = self._send(command, arguments)
        reply = self._take(lambda message: message.get("request_seq") == number)
        assert reply["success"], reply
        return reply.get("body")

    def event(self, *names):
        return self._take(lambda message: message.get("event") in names)

    def _take(self, is_wanted):
        while not (found := [each for each in self.unclaimed if is_wanted(each)]):
            message = self._messages.get(timeout=SECONDS)
            assert message is not None, self.unclaimed
            self.unclaimed.append(message)
        self.unclaimed.remove(found[0])
        return found[0]

    def _send(self, command, arguments):
        number = next(self._numbers)
        body = json.dumps({"seq": number, "type": "request", "command": command, "arguments": arguments})
        self._outgoing.write(f"Content-Length: {len(body)}\r\n\r\n{body}".encode())
        self._outgoing.flush()
        return number

    def _read(self, incoming):
        with contextlib.suppress(OSError, ValueError):
            while header := incoming.readline():
                incoming.readline()
                self._messages.put(json.loads(incoming.read(int(header.split()[1]))))
        self._messages.put(None)


class Editor:
    """It starts a program, and attaches to each Python process that this starts, as VS Code does."""

    def __init__(self, stack, program, breakpoints):
        self._stack, self._breakpoints = stack, breakpoints
        command, pipe = [sys.executable, "-m", "debugpy.adapter"], subprocess.PIPE
        adapter = stack.enter_context(
            subprocess.Popen(command, stdin=pipe, stdout=pipe, start_new_session=True)
        )
        self.host = Session(adapter.stdout, adapter.stdin)
        stack.callback(self.host.reader.join)
        stack.callback(kill_group, adapter)
        stack.callback(self._leave, adapter)
        settings = {"program": str(program), "cwd": str(program.parent), "console": "internalConsole"}
        self.host.begin("launch", {"type": "debugpy", "request": "launch", **settings}, breakpoints)

    def next_child(self):
        """A session with the next child process, or None once the program has ended."""
        event = self.host.event("debugpyAttach", "exited")
        if event["event"] == "exited":
            return None
        address = event["body"]["connect"]
        assert address["host"] == "127.0.0.1"
        connection = self._stack.enter_context(socket.create_connection((address["host"], address["port"])))
        files = [self._stack.enter_context(connection.makefile(mode)) for mode in ("rb", "wb")]
        self._stack.callback(_hang_up, connection)
        child = Session(*files)
        child.pid = event["body"]["subProcessId"]
        child.begin("attach", event["body"], self._breakpoints)
        return child

    @staticmethod
    def _leave(adapter):
        adapter.stdin.close()  # upon which it ends what it has started
        with contextlib.suppress(subprocess.TimeoutExpired):
            adapter.wait(20)


def _hang_up(connection):
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


@contextlib.contextmanager
def editor(program, breakpoints):
    with contextlib.ExitStack() as stack:
        yield Editor(stack, program, breakpoints)
