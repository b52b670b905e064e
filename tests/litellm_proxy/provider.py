"""A provider on loopback that speaks as OpenAI does, and keeps its own bill.

A word is a token. A prompt's first word says how many to write, or what is to go wrong.
"""

import json
import threading
import time
from contextlib import suppress
from decimal import Decimal
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

# Dollars for a token that is read; one that is written costs four times as much.
PRICES = {"large": Decimal("1e-5"), "small": Decimal("1e-6")}
PRICES |= dict.fromkeys(("down", "flaky", "breaks", "unpriced"), PRICES["large"])
WRITING = 4
FRAMING_TOKENS = 7
BEFORE_A_STALL = 5


class Provider(ThreadingHTTPServer):
    request_queue_size = 512

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/v1"
        self.lock = threading.Lock()
        self.reset()

    def reset(self):
        self.dollars, self.tokens, self.calls, self.seconds = Decimal(0), 0, [], 0.0

    def bill(self, model, read, written):
        with self.lock:
            self.dollars += PRICES[model] * (read + WRITING * written)
            self.tokens += read + written
        return {"prompt_tokens": read, "completion_tokens": written, "total_tokens": read + written}

    def __enter__(self):
        threading.Thread(target=self.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *error):
        self.shutdown()
        self.server_close()


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def log_message(self, *arguments):
        pass

    def handle(self):
        with suppress(ConnectionError):
            super().handle()

    def do_POST(self):
        call = json.loads(self.rfile.read(int(self.headers["content-length"])))
        self.server.calls.append(call)
        model = call["model"]
        if model == "down" or (model == "flaky" and len(self.server.calls) == 1):
            return self.answer({"error": {"message": "overloaded", "type": "server_error"}}, 500)
        if self.path.endswith("/embeddings"):
            usage = self.server.bill(model, sum(len(text.split()) for text in call["input"]), 0)
            data = [{"object": "embedding", "index": 0, "embedding": [0.5]}]
            return self.answer({"object": "list", "model": model, "data": data, "usage": usage})
        words = text_of(call.get("messages") or call.get("prompt") or call["input"]).split()
        read, choices = FRAMING_TOKENS + len(words), range(call.get("n", 1))
        limit = call.get("max_tokens") or call.get("max_completion_tokens") or call.get("max_output_tokens")
        written = min(int(words[0]) if words[0].isdigit() else BEFORE_A_STALL, limit or 10**9)
        time.sleep(self.server.seconds)
        head = {"id": "answer", "created": 1, "model": model}
        if call.get("stream"):
            return self.stream(call, head, read, written, stalls=words[0] == "wait")
        usage, text = self.server.bill(model, read, written * len(choices)), " word" * written
        if self.path.endswith("/responses"):
            content = [{"type": "output_text", "text": text, "annotations": []}]
            output = [
                {"type": "message", "id": "m", "role": "assistant", "status": "completed", "content": content}
            ]
            usage = {"input_tokens": read, "output_tokens": written, "total_tokens": read + written}
            return self.answer(
                head
                | {
                    "object": "response",
                    "created_at": 1,
                    "status": "completed",
                    "output": output,
                    "usage": usage,
                }
            )
        said = {"text": text} if "prompt" in call else {"message": {"role": "assistant", "content": text}}
        listed = [{"index": index, "finish_reason": "stop", **said} for index in choices]
        return self.answer(head | {"object": "chat.completion", "choices": listed, "usage": usage})

    def answer(self, body, status=200):
        content = json.dumps(body).encode()
        self.send_response(status)
        self.send_header("content-type", "application/json")
        self.send_header("content-length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    def stream(self, call, head, read, written, stalls):
        def send(text):
            self.wfile.write(b"%x\r\n%b\r\n" % (len(text), text.encode()))

        def chunk(*choices, **more):
            data = head | {"object": "chat.completion.chunk", "choices": choices} | more
            send(f"data: {json.dumps(data)}\n\n")

        self.send_response(200)
        self.send_header("content-type", "text/event-stream")
        self.send_header("transfer-encoding", "chunked")
        self.end_headers()
        usage = self.server.bill(call["model"], read, written * call.get("n", 1))
        for index in range(call.get("n", 1)):
            chunk({"index": index, "delta": {"role": "assistant", "content": " word" * written}})
        if stalls or call["model"] == "breaks":
            self.connection.settimeout(60 if stalls else 0.3)
            with suppress(OSError):
                self.connection.recv(1)  # until the proxy hangs up
            self.close_connection = True
            return
        chunk(*({"index": index, "delta": {}, "finish_reason": "stop"} for index in range(call.get("n", 1))))
        if call.get("stream_options", {}).get("include_usage"):
            chunk(usage=usage)
        send("data: [DONE]\n\n")
        send("")


def text_of(given):
    if isinstance(given, list):
        return " ".join(map(text_of, given))
    return given if isinstance(given, str) else text_of(given.get("content") or given.get("text") or "")
