"""Short ways to say the API's calls."""

import json
import uuid
from decimal import Decimal

from tests.support.waiting import wait_for


def option(id="accept", value=1, **use):
    return {"id": id, "value": value, "use": use}


def request(*options, **fields):
    return {"options": list(options), **fields}


def exact(response):
    return json.loads(response.content, parse_float=Decimal)


def ok(response, status=200):
    assert response.status_code == status, response.text
    return response.json()


def refused(response, status, code=None):
    """Checks that this is a problem document, and gives its detail."""
    problem = ok(response, status)
    assert response.headers["content-type"] == "application/problem+json"
    assert problem["status"] == status
    assert code in (None, problem["code"]), problem
    return problem["detail"]


class Allocator:
    """One allocator, as seen through one service's httpx client."""

    def __init__(self, http, name=None):
        self.http, self.name = http, name or f"test-{uuid.uuid4().hex[:12]}"
        self.path = f"/v1/allocators/{self.name}"

    def through(self, http):
        return Allocator(http, self.name)

    def create(self, resources, horizon=100, **spec):
        ok(
            self.http.put(self.path, json={"horizon": horizon, "resources": resources, "seed": 1, **spec}),
            201,
        )
        return self

    def train(self, samples):
        return ok(self.post("train", {"samples": samples}))

    def unpriced(self):
        """Trains on a sample that uses nothing. All prices are zero, so only the cap refuses."""
        self.train([request(option())])
        return self

    def post(self, route, body=None, **arguments):
        return self.http.post(f"{self.path}/{route}", json=body, **arguments)

    def get(self, route, **params):
        return self.http.get(f"{self.path}/{route}", params=params)

    def patch(self, **body):
        return ok(self.http.patch(self.path, json=body))

    def decide(self, *options, **fields):
        return ok(self.post("decide", request(*options, **fields)))

    def batch(self, requests, **params):
        return ok(self.post("decide/batch", {"requests": requests}, params=params))["decisions"]

    def status(self):
        return ok(self.http.get(self.path))

    def ledger(self):
        return self.status()["ledger"]

    def learning(self):
        """Once no refit is due."""
        return wait_for(lambda: not (state := ok(self.get("learning")))["refitting"] and state)

    def used(self, resource):
        return self.ledger()["resources"][resource]["used"]
