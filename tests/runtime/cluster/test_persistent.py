"""`persistent` on a cluster, where it cannot work."""

from support import TARGETS


def test_the_workers_are_ordinary_with_one_warning(env, client, caplog):
    env.launch(cluster=client, persistent=True)
    assert env.execute(TARGETS, "identity", 1) == 1
    env.detach()
    assert not env.launched()
    assert caplog.text.count("are not persistent, because they run on a cluster") == 1
