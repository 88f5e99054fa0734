import anyio

from ocppj import v16
from ocppj.testing import connect_raw
from tests.support.parties import ask, echo, open_csms, transfer_call, until


async def test_handlers_that_wait_share_two_tasks_which_end_with_the_connection():
    tasks = set()

    async def wait(request, context):
        tasks.add(anyio.get_current_task())
        await anyio.sleep(0.001)

    async with connect_raw(open_csms(echo(before=wait)), "CP1", v16.VERSION) as socket:
        for number in range(20):
            assert (await ask(socket, transfer_call(str(number))))[:2] == [3, str(number)]
        assert len(tasks) == 2
        await socket.close()
        await until(lambda: not tasks & set(anyio.get_running_tasks()))
