"""Chicken, with the payoffs of Aumann (1974)."""

from dbce_envs.model import MarkovGame


def chicken() -> MarkovGame:
    """Two drivers swerve or dare; a mediator can pay them more than any Nash equilibrium does.

    States:
        `road` alone. The discount is 0, so only one round counts.

    Actions:
        `swerve` or `dare`.

    Rewards:
        6 each if both swerve, 0 if both dare, else 7 to the one who dares and 2 to the other. The correlated
        equilibrium of highest welfare has both swerve half of the time, never crashes, and pays 5.25 each.
    """
    return MarkovGame(
        transitions=[[[1.0]] * 4],
        rewards=[[(6, 6), (2, 7), (7, 2), (0, 0)]],
        action_counts=(2, 2),
        discount=0.0,
        name="chicken",
        agent_names=["driver_0", "driver_1"],
        state_names=["road"],
        action_names=[["swerve", "dare"]] * 2,
    )
