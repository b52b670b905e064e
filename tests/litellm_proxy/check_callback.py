"""The callback in a real proxy. `make litellm` runs these, and `make test` does not."""

import json
import re
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from decimal import Decimal

import pytest
import yaml

from allotment import Client
from tests.litellm_proxy.provider import PRICES, WRITING, Provider
from tests.litellm_proxy.rig import BIN, OFFLINE, deployment, proxy
from tests.support.paths import ROOT
from tests.support.service import clean_environment
from tests.support.waiting import wait_for

GUIDE = yaml.safe_load(
    re.search(r"```yaml\n(.*?)```", (ROOT / "docs/guides/llm.md").read_text(), re.DOTALL)[1]
)
NAME = GUIDE["callback_settings"]["allotment"]["allocator"]
USUAL_MAX_TOKENS = 300


@pytest.fixture(scope="module")
def running_provider():
    with Provider() as running:
        yield running


@pytest.fixture
def provider(running_provider):
    running_provider.reset()
    return running_provider


def with_the_callback(folder, provider, service, **settings):
    """The guide's settings, with other models."""
    stated = GUIDE["callback_settings"]["allotment"]
    stated = stated | {"url": "os.environ/SERVICE", "use": stated["use"] | {"tokens": "tokens"}}
    models = [deployment(provider, model) for model in PRICES if model != "large"]
    models += [
        deployment(provider, "large", info={"id": "large-1", "max_input_tokens": 1000}),
        deployment(provider, "best", "large", {"allotment_value": 1}),
        deployment(provider, "best", "small", {"allotment_value": 0.6}),
        deployment(provider, "best", "unpriced", {"allotment_value": 9}),
        deployment(provider, "shaky", "down", {"allotment_value": 1}),
        deployment(provider, "shaky", "small", {"allotment_value": 0.6}),
        deployment(provider, "backed", "down"),
        deployment(provider, "thrifty", "large"),
        deployment(provider, "translated", "large", use_chat_completions_api=True),
    ]
    config = GUIDE | {
        "model_list": models,
        "router_settings": {
            "num_retries": 1,
            "fallbacks": [{each: ["small"]} for each in ("backed", "thrifty", "breaks")],
        },
        "callback_settings": {"allotment": stated | {"max_tokens": USUAL_MAX_TOKENS} | settings},
    }
    return proxy(folder, config, SERVICE=service.url)


@pytest.fixture(scope="module")
def llm(tmp_path_factory, running_provider, service):
    with with_the_callback(tmp_path_factory.mktemp("proxy"), running_provider, service) as http:
        yield http


class Ledger:
    def __init__(self, client, provider):
        self.client, self._provider = client, provider

    def limit(self, dollars):
        self.client.update(NAME, resources={"usd": dollars})

    def used(self, resource="usd"):
        return self.client.resource(NAME, resource).used

    def at_rest(self):
        wait_for(lambda: not self.client.holds(NAME).decisions, 20)
        return self

    def equals_the_bill(self):
        self.at_rest()
        billed = self._provider.dollars, self._provider.tokens
        assert (self.used(), self.used("tokens")) == billed, self._provider.calls[-1:]
        return True


@pytest.fixture
def ledger(service, provider):
    with Client(service.url) as client:
        resources = {"usd": {"max": 100, "resets": "year"}, "user:*": 100, "tokens": {}}
        client.create(NAME, resources=resources, horizon=1000)
        client.train(NAME, [{"options": [{"id": "free", "value": 1, "use": {}}]}])
        yield Ledger(client, provider)
        client.delete(NAME)


def chat(model="large", prompt="20 words please", **more):
    return {"model": model, "messages": [{"role": "user", "content": prompt}], **more}


def ask(llm, *arguments, key="sk-ada", **more):
    return llm.post(
        "/v1/chat/completions", json=chat(*arguments, **more), headers={"authorization": f"Bearer {key}"}
    )


@pytest.mark.parametrize("more", [{}, {"n": 3}, {"no-log": True}, {"max_completion_tokens": 10}], ids=str)
@pytest.mark.parametrize("stream", [False, True])
def test_a_call_is_charged_what_the_provider_bills(llm, ledger, provider, stream, more):
    answer = ask(llm, stream=stream, **more)
    assert answer.status_code == 200, answer.text
    assert ledger.equals_the_bill()
    decision = ledger.client.decision(NAME, answer.headers["allotment-id"])
    assert decision.use["usd"] > decision.settlement.use["usd"] == ledger.used("user:ada") > 0


@pytest.mark.parametrize(
    ("route", "body"),
    [
        ("embeddings", {"input": ["some words", "more"]}),
        ("completions", {"prompt": "900 words"}),
        ("responses", {"input": "900 words"}),
        ("responses", {"input": "900 words", "model": "translated"}),
        ("responses", {"input": "900 words", "model": "translated", "stream": True}),
        ("messages", chat(max_tokens=50)),
        ("messages", chat("translated", max_tokens=50)),
        ("messages", chat("translated", max_tokens=50, stream=True)),
    ],
)
def test_the_other_routes_are_charged_once_and_refused_alike(llm, ledger, provider, route, body):
    answer = llm.post(f"/v1/{route}", json={"model": "large"} | body)
    assert answer.status_code == 200, answer.text
    assert ledger.equals_the_bill()
    assert 0 < provider.tokens < USUAL_MAX_TOKENS + 20
    assert ledger.client.status(NAME).ledger.requests == 1
    ledger.limit(0)
    assert llm.post(f"/v1/{route}", json={"model": "large"} | body).status_code == 429
    assert len(provider.calls) == 1


def test_an_abandoned_stream_is_charged_for_what_was_written(llm, ledger, provider):
    abandon(llm, chat(prompt="wait", stream=True))
    assert ledger.equals_the_bill()
    assert provider.dollars > 0


def abandon(llm, body, key="sk-ada"):
    with llm.stream(
        "POST", "/v1/chat/completions", json=body, headers={"authorization": f"Bearer {key}"}
    ) as answer:
        if answer.is_success:
            next(line for line in answer.iter_lines() if "word" in line)
        return answer


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    ("model", "status", "attempts"),
    [
        ("down", 500, ["down", "down"]),
        ("flaky", 200, ["flaky", "flaky"]),
        ("backed", 200, ["down", "down", "small"]),
        ("shaky", 200, ["down", "small"]),
    ],
)
def test_each_retry_and_fallback_has_its_own_hold(llm, ledger, provider, stream, model, status, attempts):
    assert ask(llm, model, stream=stream, max_retries=3).status_code == status
    assert ledger.equals_the_bill()
    tried = [call["model"] for call in provider.calls]
    assert tried == attempts or (model, tried) == ("shaky", ["small"])  # the router may have cooled it down
    assert ledger.client.status(NAME).ledger.requests == len(tried)


@pytest.mark.parametrize("more", [{}, {"disable_fallbacks": True}], ids=str)
def test_a_stream_that_breaks_is_charged_for_what_was_written(llm, ledger, provider, more):
    assert "word" in ask(llm, "breaks", stream=True, **more).text
    assert ledger.equals_the_bill()


def test_a_call_that_timed_out_is_charged_its_hold_since_the_provider_may_bill_it(llm, ledger, provider):
    provider.seconds = 1
    assert ask(llm, timeout=0.2, num_retries=0).status_code == 408
    wait_for(lambda: provider.dollars)
    assert ledger.at_rest().used() > USUAL_MAX_TOKENS * WRITING * PRICES["large"]


def test_a_call_with_no_limit_is_given_one_and_each_choice_is_held_for(llm, ledger, provider):
    ledger.limit(Decimal("2.5") * USUAL_MAX_TOKENS * WRITING * PRICES["large"])
    assert ask(llm, prompt="9000", n=3).status_code == 429
    assert ask(llm, prompt="9000", n=2).json()["usage"]["completion_tokens"] == 2 * USUAL_MAX_TOKENS
    assert ledger.equals_the_bill()


@pytest.mark.parametrize("group", ["best", "thrifty"])
def test_the_small_model_answers_once_the_large_one_no_longer_fits(llm, ledger, provider, group):
    assert ask(llm, group).status_code == 200
    ledger.at_rest().limit(provider.dollars + Decimal("0.005"))
    assert ask(llm, group).status_code == 200
    assert [call["model"] for call in provider.calls] == ["large", "small"]
    assert ledger.equals_the_bill()


@pytest.mark.parametrize(
    ("route", "body", "words"),
    [
        ("chat/completions", chat("unpriced"), "no known price"),
        ("chat/completions", chat("large,small"), "several models"),
        ("chat/completions", chat(web_search_options={}), "web_search_options"),
        ("chat/completions", chat(extra_body={"max_tokens": 9000}), "extra_body"),
        ("chat/completions", chat(max_tokens=0), "max_tokens"),
        ("responses", {"model": "large", "input": "5", "tools": [{"type": "web_search"}]}, "provider runs"),
        ("images/generations", {"model": "large", "prompt": "a cat"}, "image_generation"),
        ("audio/speech", {"model": "large", "input": "hello", "voice": "alloy"}, "aspeech"),
    ],
)
def test_what_cannot_be_bounded_never_reaches_the_provider(llm, ledger, provider, route, body, words):
    answer = llm.post(f"/v1/{route}", json=body)
    assert (answer.status_code, provider.calls) == (400, []), answer.text
    assert words in answer.json()["error"]["message"]


def test_a_caller_chooses_neither_its_id_nor_its_budget_nor_its_price(llm, ledger, provider):
    forged = {"user": "bob", "litellm_call_id": "same", "input_cost_per_token": 0, "output_cost_per_token": 0}
    forged["metadata"] = {"user_api_key_user_id": "bob", "model_info": {"id": "x", "allotment_value": 99}}
    headers = {"x-litellm-call-id": "same", "x-litellm-end-user-id": "bob"}
    bodies = [chat(**forged), chat(**forged, stream=True), chat("large-1"), chat(model_info={"id": "x"})]
    answers = [llm.post("/v1/chat/completions", json=body, headers=headers) for body in bodies]
    assert (
        len({each.headers["allotment-id"] for each in answers if each.is_success}) == len(provider.calls) >= 2
    )
    assert ledger.equals_the_bill()
    assert (ledger.used("user:ada"), ledger.used("user:bob")) == (provider.dollars, 0)
    assert ask(llm, key="sk-").status_code == 403


CALLS_AS_OPENAI = """
import json, sys, openai
try:
    openai.OpenAI(base_url=sys.argv[1], api_key="sk-ada").chat.completions.create(**json.loads(sys.argv[2]))
except openai.RateLimitError as error:
    print(error.type, error.response.headers["retry-after"])
"""


def test_a_refusal_is_a_rate_limit_error_that_openais_client_does_not_retry_in_vain(llm, ledger, provider):
    ledger.limit(Decimal("0.02"))
    assert ask(llm, prompt="300").status_code == 200
    ledger.at_rest()
    command = [BIN / "python", "-c", CALLS_AS_OPENAI, str(llm.base_url), json.dumps(chat(stream=True))]
    kind, seconds = subprocess.check_output(command, env=clean_environment(**OFFLINE), text=True).split()
    assert kind == "insufficient_quota"
    assert 0 < int(seconds) <= 366 * 86_400
    assert ledger.client.status(NAME).ledger.requests == 2


@contextmanager
def frozen(service):
    service.process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        service.process.send_signal(signal.SIGCONT)


def test_an_outage_refuses_calls_and_loses_no_settlement(llm, ledger, provider, service):
    provider.seconds = 1
    with ThreadPoolExecutor() as pool:
        under_way = pool.submit(ask, llm)
        wait_for(lambda: provider.calls)
        with frozen(service):
            assert under_way.result().status_code == 200
            refused = ask(llm)
    assert (refused.status_code, refused.headers["allotment-reason"]) == (503, "outage")
    wait_for(lambda: ledger.used() == provider.dollars, 20)
    assert len(provider.calls) == 1


def test_a_call_that_an_outage_lets_through_says_so_and_is_charged_later(tmp_path, ledger, provider, service):
    with with_the_callback(tmp_path, provider, service, on_outage="allow", deadline_seconds=0.5) as llm:
        ledger.limit(Decimal("0.005"))  # the first would have fitted, and the second not
        with frozen(service):
            answers = [ask(llm, max_tokens=50), ask(llm, stream=True)]
        assert [(each.status_code, each.headers["allotment-reason"]) for each in answers] == [
            (200, "outage")
        ] * 2
        wait_for(lambda: ledger.used() == provider.dollars, 20)
        assert ask(llm).status_code == 429


CALLS, BURSTS, BUDGET = 200, 3, Decimal("0.25")
BUDGET_TOKENS = 6_000  # for a limit on tokens, about as many calls


def burst(llm, model, key):
    """Half are streams, and a tenth are abandoned. Each may write 100 tokens, and writes 40 to 100."""

    def call(number):
        if number % 10 == 1:
            return abandon(llm, chat(model, "wait", stream=True, max_tokens=100), key).status_code
        prompt = f"{40 + number % 61} words please"
        return ask(llm, model, prompt, key=key, stream=bool(number % 2), max_tokens=100).status_code

    with ThreadPoolExecutor(CALLS) as pool:
        return list(pool.map(call, range(CALLS)))


def test_parallel_calls_never_pass_the_budget_and_the_ledger_equals_the_bill(tmp_path, llm, ledger, provider):
    shares = {"Allotment": []}
    provider.seconds = 2
    ledger.limit(BUDGET)
    for _ in range(BURSTS):
        assert set(burst(llm, "large", "sk-ada")) - {200} == {429}
        assert ledger.equals_the_bill()
        shares["Allotment"].append(provider.dollars / BUDGET)
    assert 0.8 < shares["Allotment"][-1] <= 1
    print(f"\nThe ledger has ${ledger.used()}, and the provider's bill is ${provider.dollars}.")

    own = {
        "LiteLLM, a key's max_budget": ("large", f"sk-ada/max_budget={BUDGET}"),
        "LiteLLM, a key's tpm_limit": ("large", f"sk-bob/tpm_limit={BUDGET_TOKENS}"),
        "LiteLLM, a deployment's max_budget": ("capped", "sk-eve"),
    }
    capped = deployment(provider, "capped", "large", max_budget=float(BUDGET), budget_duration="1d")
    config = {"model_list": [deployment(provider, "large"), capped], "router_settings": {"num_retries": 0}}
    with proxy(tmp_path, config) as plain:
        for title, (model, key) in own.items():
            provider.reset()
            provider.seconds = 2
            for _ in range(BURSTS):
                assert set(burst(plain, model, key)) <= {200, 400, 422, 429}
                share = provider.tokens / BUDGET_TOKENS if "tpm" in key else provider.dollars / BUDGET
                shares.setdefault(title, []).append(share)
    print(f"The share of its budget that each spent, after each burst of {CALLS} calls:")
    for title, spent in shares.items():
        print(f"{title:36}", *(f"{share:6.2f}" for share in spent))
