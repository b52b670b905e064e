"""The shipped Prometheus rules: promtool runs them, on made-up series and on what a real service exports."""

import re
import shutil
import subprocess

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests.support.allocators import Allocator, option, request
from tests.support.paths import ROOT
from tests.support.service import Service

RULES_FILE = ROOT / "examples/prometheus/alerts.yml"
RULES = yaml.safe_load(RULES_FILE.read_text())["groups"][0]["rules"]


@pytest.fixture
def promtool(tmp_path):
    program = shutil.which("promtool") or pytest.skip("there is no promtool")

    def check(series, firing, **more):
        """A series has a value a minute. `firing` gives the labels of every alert, by minute."""
        expressions = [
            {
                "expr": 'count without (alertstate, severity) (ALERTS{alertstate="firing"})',
                "eval_time": f"{minute}m",
                "exp_samples": [{"labels": f"{{{labels}}}", "value": 1} for labels in alerts],
            }
            for minute, alerts in firing.items()
        ]
        inputs = [{"series": name, "values": values} for name, values in series.items()]
        test = {"interval": "1m", "input_series": inputs, "promql_expr_test": expressions, **more}
        (tmp_path / "test.yml").write_text(yaml.dump({"rule_files": [str(RULES_FILE)], "tests": [test]}))
        done = subprocess.run(
            [program, "test", "rules", tmp_path / "test.yml"], capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr

    return check


def alert(name, **labels):
    return ",".join([f'alertname="Allotment{name}"', *(f'{key}="{each}"' for key, each in labels.items())])


@pytest.fixture(scope="module")
def scraped(tmp_path_factory):
    """Two allocators are at 90% with a tenth of their period gone, and one is on its plan."""
    folder = tmp_path_factory.mktemp("scraped")
    (folder / "keys.json").write_text('{"keys": []}')
    with Service(folder, None, "--keys-file", "keys.json", env={"ALLOTMENT_ADMIN_KEYS": "key"}) as service:
        service.http.headers["authorization"] = "Bearer key"
        for name, idle, amount in (("early", 0, 9), ("wide", 30, 9), ("calm", 0, 1)):
            allocator = Allocator(service.http, name).create({f"r{k}": 1 for k in range(idle)} | {"usd": 100})
            allocator.train([request(option(usd=0.9))] * 100)
            allocator.batch([request(option(value=1000, usd=amount))] * 10)
        text = service.http.get("/metrics").text
    return [sample for family in text_string_to_metric_families(text) for sample in family.samples]


def test_the_rules_read_only_what_a_service_exports_from_its_start(scraped):
    selectors = re.findall(r'(allotment_\w+)(?:\{(\w+)="(\w+)"\})?', "".join(rule["expr"] for rule in RULES))
    assert len(selectors) >= len(RULES)
    for name, label, value in selectors:
        assert any(each.name == name and each.labels.get(label, "") == value for each in scraped), name


def test_each_kind_of_storage_error_is_exported_before_it_first_happens(scraped):
    sources = "".join(path.read_text() for path in ROOT.glob("storage/*.py"))
    kinds = re.findall(r'(?:StorageError\(|Error\)?, |MOVING, )"(\w+)", ', sources)
    assert {each.labels["kind"] for each in scraped if "kind" in each.labels} == set(kinds)


def test_a_real_scrape_raises_alerts_for_just_the_budgets_that_run_ahead(scraped, promtool):
    def series(sample):
        labels = ",".join(f'{name}="{value}"' for name, value in sample.labels.items())
        return f"{sample.name}{{{labels}}}"

    def both(name):
        return [alert(name, allocator="early", resource="usd"), alert(name, allocator="wide")]

    promtool(
        {series(sample): f"{sample.value:f}+0x40" for sample in scraped},
        {4: [], 6: both("BudgetNearlySpent"), 31: both("BudgetNearlySpent") + both("SpendFarFromPlan")},
    )


def test_a_budget_alerts_once_for_all_replicas_from_80_percent_until_its_reset(promtool):
    values = "0.79+0x9 0.8+0x9 0+0x9"
    series = {}
    for instance in "ab":
        series[f'allotment_budget_used_ratio{{instance="{instance}",allocator="llm",resource="usd"}}'] = (
            values
        )
        series[f'allotment_fullest_budget_used_ratio{{instance="{instance}",allocator="llm"}}'] = values
    said = {
        "exp_labels": {"severity": "warning", "allocator": "llm", "resource": "usd"},
        "exp_annotations": RULES[0]["annotations"]
        | {
            "summary": "llm has used 80% of usd.",
            "description": "See `allotment status llm`, and top it up if it must last.",
        },
    }
    promtool(
        series,
        {9: [], 16: [alert("BudgetNearlySpent", allocator="llm", resource="usd")], 21: []},
        alert_rule_test=[{"eval_time": "16m", "alertname": RULES[0]["alert"], "exp_alerts": [said]}],
    )


def test_spend_that_falls_behind_its_plan_alerts_too(promtool):
    series = {
        'allotment_budget_used_ratio{allocator="ads",resource="usd"}': "0.005+0x70",
        'allotment_budget_planned_ratio{allocator="ads",resource="usd"}': "0+0.01x70",
    }
    promtool(series, {49: [], 52: [alert("SpendFarFromPlan", allocator="ads", resource="usd")]})


def test_a_failed_refit_alerts_for_an_hour(promtool):
    series = {
        'allotment_refits_total{instance="a",ending="failed"}': "0+0x9 1+0x70",
        'allotment_refits_total{instance="a",ending="published"}': "0+1x80",
    }
    promtool(series, {9: [], 11: [alert("RefitsFailing")], 72: []})


def test_lasting_faults_alert_and_a_short_failover_does_not(promtool):
    series = {
        'allotment_storage_errors_total{instance="a",kind="read_only"}': "0 0 90+0x30",
        'allotment_storage_errors_total{instance="a",kind="full"}': "0+0x9 1+1x9 10+0x10",
        'allotment_storage_up{instance="a"}': "1 1 0 1+0x20 0+0x6",
        'allotment_keys_file_good{instance="a"}': "1 1 0 1+0x20 0+0x6",
    }
    down = [alert("StorageDown", instance="a"), alert("KeysFileBroken", instance="a")]
    promtool(series, {3: [], 4: [], 5: [], 14: [alert("StorageErrors", kind="full")], 23: [], 26: down})
