"""A real LiteLLM proxy, from the environment that `make litellm` installs, kept off the network."""

import os
import shutil
import signal
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import yaml

from tests.litellm_proxy.provider import PRICES, WRITING
from tests.support.service import clean_environment
from tests.support.waiting import free_port, wait_for

BIN = Path(os.environ["TEST_LITELLM_IN"]) / "bin"
_KEPT_LOCAL = (
    "MODEL_COST_MAP",
    "ANTHROPIC_BETA_HEADERS",
    "AUTOROUTER_PRESETS",
    "BLOG_POSTS",
    "POLICY_TEMPLATES",
)
OFFLINE = {f"LITELLM_LOCAL_{each}": "True" for each in _KEPT_LOCAL} | {"HF_HUB_OFFLINE": "1", "NO_PROXY": "*"}


def deployment(provider, group, model=None, info=None, **more):
    model, price = model or group, float(PRICES[model or group])
    prices = {"input_cost_per_token": price, "output_cost_per_token": WRITING * price}
    reached = {"model": f"openai/{model}", "api_base": provider.url, "api_key": "none"}
    return {
        "model_name": group,
        "litellm_params": reached | ({} if model == "unpriced" else prices) | more,
        "model_info": info or {},
    }


@contextmanager
def proxy(folder, config, **variables):
    """Gives a client of it."""
    shutil.copy(Path(__file__).with_name("keys.py"), folder)
    keys = {
        "custom_auth": "keys.authenticate",
        "custom_auth_run_common_checks": True,
        "master_key": "sk-none",
    }
    (folder / "config.yaml").write_text(yaml.safe_dump(config | {"general_settings": keys}))
    port, log_file = free_port(), folder / "proxy.log"
    flags = [
        "--config",
        folder / "config.yaml",
        "--host",
        "127.0.0.1",
        "--port",
        str(port),
        "--telemetry=False",
    ]
    with log_file.open("wb") as log:
        process = subprocess.Popen(
            [BIN / "litellm", *flags],
            cwd=folder,
            env=clean_environment(PYTHONFAULTHANDLER="1", **OFFLINE, **variables),  # a crash is logged
            stdout=log,
            stderr=log,
            start_new_session=True,
        )

    def is_up():
        assert process.poll() is None, log_file.read_text()
        with suppress(httpx.TransportError):
            return http.get("/health/liveliness").is_success

    limits = httpx.Limits(max_connections=None, max_keepalive_connections=0)
    try:
        with httpx.Client(
            base_url=f"http://127.0.0.1:{port}", timeout=120, limits=limits, trust_env=False
        ) as http:
            wait_for(is_up, 300)
            http.headers["authorization"] = "Bearer sk-ada"
            yield http
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
