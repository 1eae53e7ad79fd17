import pytest
import torch

from wingtrace.behavior.onsets import networks
from wingtrace.core.choices import Loss


def sequence(length, **values):
    own = torch.zeros(1, 1, length, dtype=torch.float64)
    for place, value in values.items():
        own[0, 0, int(place[1:])] = value
    return own


def test_the_per_frame_loss_is_the_summed_square():
    assert networks.per_frame_loss(sequence(4, _1=0.5, _3=0.2), sequence(4, _1=1)) == pytest.approx(
        0.29
    )


def test_wasserstein_costs_a_frame_for_each_frame_of_offset_where_the_per_frame_loss_is_blind():
    true = sequence(10, _2=1)
    for offset in (1, 3, 6):
        late = sequence(10, **{f"_{2 + offset}": 1})
        assert networks.wasserstein_loss(late, true, 0) == pytest.approx(offset)
        assert networks.per_frame_loss(late, true) == 2


def test_wasserstein_on_a_second_peak_and_on_nothing():
    # Half of the mass is missing from frame 1 up to frame 5.
    assert networks.wasserstein_loss(
        sequence(8, _1=1, _5=1), sequence(8, _1=1), 0
    ) == pytest.approx(1.0)
    assert networks.wasserstein_loss(sequence(8), sequence(8)) == 0


def test_matching_rewards_a_hit_and_charges_for_a_false_start_and_a_miss():
    true = sequence(40, _5=1, _30=1)
    scores = sequence(40, _7=0.8, _18=0.6, _30=0.2).requires_grad_()
    loss = networks.matching_loss(scores, true, tolerance=5)
    assert loss.item() == pytest.approx((-4 * (5 - 2) * 0.8 + 0.6 + 2) / 2)
    loss.backward()
    assert torch.equal(scores.grad, sequence(40, _7=-6, _18=0.5))


def test_matching_never_pairs_across_sequences_or_behaviours():
    true, scores = torch.zeros(2, 2, 2, 6, dtype=torch.float64)
    true[0, 0, 5], scores[0, 1, 0], scores[1, 0, 5] = 1, 0.5, 0.75
    assert networks.matching_loss(scores, true, tolerance=50) == pytest.approx((2 + 0.5 + 0.75) / 2)


@pytest.mark.parametrize("loss", [Loss.MSE, Loss.MATCHING, Loss.WASSERSTEIN])
def test_gradients_match_finite_differences(loss):
    generator = torch.Generator().manual_seed(0)
    scores, bells = torch.rand(2, 2, 2, 15, dtype=torch.float64, generator=generator)
    starts = (bells > 0.85).double()
    assert torch.autograd.gradcheck(
        lambda own: networks.combined_loss(loss, own, bells, starts, 3, 0.5),
        scores.requires_grad_(),
    )


def test_the_structured_losses_are_mixed_in_as_the_paper_does():
    shares = [networks.per_frame_share(Loss.MATCHING, epoch / 400) for epoch in (0, 4, 5, 11, 399)]
    assert shares == pytest.approx([0.99, 0.99, 0.891, 0.8019, 0.5])
    scores, true = sequence(10, _5=1), sequence(10, _2=1)
    mixed = networks.combined_loss(Loss.WASSERSTEIN, scores, true, true, 3, 0)
    assert mixed == pytest.approx((2 + networks.wasserstein_loss(scores, true)) / 2)
