"""The steps of docs/reference/redis.md."""

import re
import shutil

import redis

from api.process.settings import Settings, variable_of
from storage.embedded import embedded_server
from tests.support.allocators import Allocator
from tests.support.paths import ROOT
from tests.support.redis_server import RedisServer
from tests.support.service import Service
from tests.support.traffic import charge
from tests.support.waiting import wait_for


def back_up(client, folder, backup):
    wait_for(lambda: not client.info("persistence")["aof_rewrite_in_progress"])
    client.bgsave()
    wait_for(lambda: not client.info("persistence")["rdb_bgsave_in_progress"])
    assert client.info("persistence")["rdb_last_bgsave_status"] == "ok"
    shutil.copy(folder / "dump.rdb", backup)


def restore(backup, folder):
    folder.mkdir()
    shutil.copy(backup, folder / "appendonly.aof")


def spend_one_of_two(http):
    allocator = Allocator(http, "kept").create({"seats": 2}).unpriced()
    charge(allocator, "saved")
    return allocator


def check_as_when_saved(allocator):
    assert allocator.used("seats") == 1
    assert charge(allocator, "saved")["replayed"]
    assert [charge(allocator, id)["reason"] for id in ("next", "last")] == ["chosen", "exhausted"]


def test_the_embedded_server_is_restored_from_a_snapshot_or_a_copy_of_its_folder(tmp_path):
    data = tmp_path / "allotment-data"
    with Service(tmp_path) as service:
        allocator = spend_one_of_two(service.http)
        with redis.Redis(unix_socket_path=(data / "server.lock").read_text()) as client:
            back_up(client, data, tmp_path / "backup.rdb")
        charge(allocator, "too late")
    assert "Traceback" not in service.log_file.read_text()
    shutil.copytree(data, tmp_path / "copied")
    with embedded_server(tmp_path / "copied") as url, redis.Redis.from_url(url) as client:
        assert client.hexists("allotment:{kept}:records:1:0", "too late")

    restore(tmp_path / "backup.rdb", tmp_path / "restored")
    with Service(tmp_path, None, "--data-dir", "restored") as service:
        check_as_when_saved(allocator.through(service.http))


def test_an_external_redis_is_restored_under_a_running_service(tmp_path):
    with RedisServer(tmp_path / "first") as first, Service(tmp_path, first.url) as service:
        allocator = spend_one_of_two(service.http)
        back_up(first.client, first.folder, tmp_path / "backup.rdb")
        charge(allocator.unpriced(), "too late")  # the worker now holds a policy that the backup lacks
        first.kill()
        restore(tmp_path / "backup.rdb", tmp_path / "restored")
        with RedisServer(tmp_path / "restored", port=first.port) as restored:
            check_as_when_saved(allocator)
            assert charge(allocator, "next")["policy"] == 1
            restored.kill()
            restored.start()
            assert allocator.used("seats") == 2


def test_the_settings_page_lists_every_setting_with_its_default():
    page = (ROOT / "docs/reference/settings.md").read_text()
    listed = dict(re.findall(r"^\| `(ALLOTMENT_\w+)` \| `?(.*?)`? \|", page, re.MULTILINE))
    assert listed == {
        variable_of(name): "none" if field.default in (None, (), "") else str(field.default).lower()
        for name, field in Settings.model_fields.items()
    }
