import asyncio

from service.core.fairness import Shares, Turns


def test_a_full_queue_takes_only_those_below_an_even_share():
    shares = Shares(100)
    assert shares.has_room("first", 500)
    shares.add("first", 100)
    shares.add("second", 10)
    assert [shares.has_room(*asked) for asked in (("first", 1), ("second", 40), ("second", 41))] == [
        False,
        True,
        False,
    ]
    shares.add("first", -100)
    assert shares.has_room("second", 90)


def test_places_go_round_and_a_cancelled_wait_loses_none():
    async def order_of_turns():
        turns, order = Turns(1), []

        async def work(name):
            async with turns.take(name):
                order.append(name)
                await asyncio.sleep(0)

        tasks = [asyncio.create_task(work(name)) for name in "aaaaxbb"]
        await asyncio.sleep(0)
        tasks[4].cancel()
        await asyncio.wait(tasks)
        return "".join(order)

    assert asyncio.run(order_of_turns()) == "aababa"
