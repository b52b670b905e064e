import pytest
from hypothesis import settings

from tests.support.allocators import Allocator
from tests.support.redis_server import RedisServer
from tests.support.service import Service

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def redis_server(tmp_path_factory):
    with RedisServer(tmp_path_factory.mktemp("redis")) as server:
        yield server


@pytest.fixture(scope="session")
def service(redis_server, tmp_path_factory):
    with Service(tmp_path_factory.mktemp("service"), redis_server.url) as running:
        yield running


@pytest.fixture(scope="session")
def replica(redis_server, tmp_path_factory):
    """A second service on the same Redis, so that a test can choose which worker it reaches."""
    with Service(tmp_path_factory.mktemp("replica"), redis_server.url) as running:
        yield running


@pytest.fixture
def new_allocator(service, redis_server):
    """Makes handles on `service`. Afterwards each is deleted, and a key left behind fails the test."""
    made = []

    def make():
        made.append(Allocator(service.http))
        return made[-1]

    yield make
    for allocator in made:
        service.http.delete(allocator.path)
        assert redis_server.keys_of(allocator.name) == []


@pytest.fixture
def allocator(new_allocator):
    return new_allocator()
