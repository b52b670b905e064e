"""Metrics add up across workers, and users' text cannot multiply or break their labels."""

import httpx
from prometheus_client.parser import text_string_to_metric_families

from tests.support.allocators import Allocator, option, request
from tests.support.service import Service

ODD_NAME = 'a"} 1\n\\'


def test_any_worker_reports_for_all(tmp_path):
    with Service(tmp_path, None, "--workers", 2) as service:
        allocator = Allocator(service.http, "shop").create({ODD_NAME: 40} | {f"r{k}": 1 for k in range(500)})
        allocator.unpriced().batch([request(id=1), request(id=1)])
        # Without keep-alive, the calls spread over the workers.
        with httpx.Client(base_url=service.url, trust_env=False, headers={"Connection": "close"}) as http:
            for k in range(50):
                allocator.through(http).decide(option(**{ODD_NAME: 1}))
                http.get(f"/no/such/{k}")
            scrapes = [http.get("/metrics").text for _ in range(4)]

    for text in scrapes:
        samples = {
            (sample.name, *(sample.labels[label] for label in sorted(sample.labels))): sample.value
            for family in text_string_to_metric_families(text)
            for sample in family.samples
        }
        decided = [
            samples["allotment_decisions_total", reason] for reason in ("chosen", "exhausted", "priced_out")
        ]
        assert decided == [40, 10, 1]
        assert samples[("allotment_replays_total",)] == samples[("allotment_training_seconds_count",)] == 1
        assert samples["allotment_call_seconds_count", "decide", "200"] == 50
        assert samples["allotment_call_seconds_count", "other", "404"] == 50
        assert samples["allotment_budget_used_ratio", "shop", ODD_NAME] == 1
        assert len(samples) < 200
