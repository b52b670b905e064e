import pytest

from tests.chaos.audit import DOUBLE_CHARGE, HISTORY_DIFFERS, LOST_CHARGE, OVERSPEND
from tests.chaos.driver import run, run_budgets
from tests.chaos.rigs import FAULTS, Rig


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("chaos")) as running:
        yield running


def test_the_audit_notices_an_old_snapshot(rig):
    broken = run(rig, seed=1, decisions=600, faults=2, kinds=["restore_old_snapshot"])
    assert {OVERSPEND, LOST_CHARGE} <= set(broken)


def test_the_audit_notices_a_double_charge(rig):
    assert DOUBLE_CHARGE in run(
        rig, seed=1, decisions=600, faults=3, kinds=["forget_a_record_and_drop_its_reply"]
    )


def test_no_fault_overspends_charges_twice_or_loses_an_acknowledged_charge(rig):
    broken = run_budgets(rig, seed=1, decisions=8000, faults=len(FAULTS))
    assert not broken, str(broken)


def test_the_daily_audit_notices_an_old_snapshot(rig):
    broken = run_budgets(rig, seed=1, decisions=1500, faults=2, kinds=["restore_old_snapshot"])
    assert {LOST_CHARGE, HISTORY_DIFFERS} <= set(broken)


def test_learning_resumes_after_its_worker_or_its_process_is_killed(rig):
    kinds = ["kill_refit", "kill_refitting_worker"]
    assert run(rig, seed=1, decisions=3000, faults=2, kinds=kinds, learns=True) == {}
