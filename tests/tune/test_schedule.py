"""The ladder, climbed with a fake clock and made-up measurements."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from tests.tune.given import measured
from wcnn import Preprocessing
from wcnn_tune import budget
from wcnn_tune.portfolio import PORTFOLIO, TEACHER, backbones, designs, gains_from_int8
from wcnn_tune.schedule import Audit, Preview, Rank, Recover, SearchState, _teacher, next_step
from wcnn_tune.selection import choose, completed_trials
from wcnn_tune.state import NO_TIME, Plan, Ranked, State, TrainingPlan, Trial
from wcnn_tune.timing import int8_product_time

PHOTOS = TrainingPlan(size=(200, 266), is_one_size=False)
FRAMES = TrainingPlan(size=(512, 512), is_one_size=True)
STOCK_MS, BASELINE_MS = 10, 3
GAINS = {"probe": 0, "fast": 0.01, "steady": 0.03}


def climb(minutes=20, limit_ms=10, *, slow_after=math.inf, fails="", top=0.92, gpu=None, **more):
    """Take each step as the search would. Return the state, the steps' names, and the seconds."""
    baseline, slowing = more.pop("baseline", 0.75), more.pop("load", 3)
    behind = more.pop("behind", 0.08)  # the other networks' probes
    flattered = more.pop("flattered", 0)  # the ranking's error in their favour
    misjudged = more.pop("misjudged", 1)  # the designs' times ÷ their estimates
    plan = Plan(
        minutes=minutes,
        engine="onnx",
        on_gpu=gpu is not None,
        classes=more.pop("classes", 5),
        images={"train": 1000, "choose": 300, "prove": 500} | more.pop("parts", {}),
        parts={},
        view_seconds=0.005,
        training=PHOTOS,
        recall=None,
        stock_ms=STOCK_MS,
    )
    state = State(settings={}, contents={}, plan=plan, baseline_ms=BASELINE_MS)
    found = designs(PORTFOLIO, PHOTOS, math.inf if gpu else limit_ms / STOCK_MS)
    used, names = 0, []

    def score(design):
        return (
            top - behind * (design.model != TEACHER) - 3 / design.size[0] * (design.size[0] < 112)
        )

    while step := next_step(
        SearchState(state, 60 * minutes - used, limit_ms, found, False, **more)
    ):
        load = slowing if used > slow_after else 1
        if isinstance(step, Preview):
            state.has_previewed, state.previewed = True, step.candidate
            used += 70 * load
            names.append("preview")
        elif isinstance(step, Rank):
            state.ranking = [Ranked(d, score(d) + flattered * (d.model != TEACHER)) for d in found]
            state.is_ranked = True
            used += max(0, step.seconds)
            names.append("rank")
        elif isinstance(step, Audit):
            state.is_audited = True
            used += min(max(0, step.seconds), 25 * load)
        elif step.name != "baseline" and budget.is_too_late(state, step, 60 * minutes - used):
            state.trials.append(Trial(candidate=step, failure=NO_TIME))
        else:
            trial = Trial(candidate=step, seconds=load * (50 if step.needs_images else 20))
            state.trials.append(trial)
            names.append(step.name)
            training = 60 * step.train.get("minutes", 0) * (step.run == step.name)
            used += trial.seconds + (
                min(training or math.inf, 40 * load) * (step.run == step.name)
                if step.recipe == "probe"
                else training
            )
            if fails and step.name.endswith(fails):
                trial.failure = "failed"
            elif step.refits:
                trial.measured = next(
                    t.measured for t in state.trials if t.candidate.name == step.refits
                )
            elif (design := step.design) and step.run != "baseline":
                is_low = "precision" in step.export
                cost = misjudged * design.least_cost or 0.12  # the baseline's has no estimate
                fp32 = 2.4 if gains_from_int8(design) else 1
                ms = gpu(design) if gpu else STOCK_MS * cost * (1 if is_low else fp32)
                trial.measured = measured(
                    0.02,
                    ms / BASELINE_MS,
                    max(score(design), baseline * (not design.least_cost)) + GAINS[step.recipe],
                    precision="int8" if is_low else "fp32",
                    margin=8 * ("phase_lock" in step.export),
                )
            else:
                is_low = "precision" in step.export
                precision = "int8" if is_low else "fp32"
                margin = 8 * ("phase_lock" in step.export)
                time = 0.4 if is_low else 1
                trial.measured = measured(0.05, time, baseline, precision=precision, margin=margin)
        assert len(names) < 40
    return state, names, used + budget.proof_seconds(plan)


def winner_of(state, limit_ms=10):
    return choose(completed_trials(state), limit_ms / BASELINE_MS)


def test_a_first_file_comes_first_and_the_long_training_gets_the_rest():
    state, names, used = climb()
    dino = f"{TEACHER} at 112×112"
    assert names[:4] == ["preview", "baseline", "rank", f"{dino}, probe"]
    assert winner_of(state).name == f"{dino}, steady, locked, INT8, refitted"
    assert 0.9 < used / 1200 < 1.05


@pytest.mark.parametrize("slow_after", [0, 100, 300])
def test_a_machine_that_slows_threefold_trains_for_less_but_skips_no_rung(slow_after):
    def steady_minutes(state):
        return [
            t.candidate.train["minutes"]
            for t in state.trials
            if t.measured and t.candidate.name.endswith("steady")
        ]

    state, _, used = climb(slow_after=slow_after)
    assert 0 < steady_minutes(state)[0] <= steady_minutes(climb()[0])[0]
    assert used < 1.1 * 1200


@pytest.mark.parametrize("fails", ["112×112, probe", "steady", "INT8", "locked, INT8"])
def test_a_rung_that_fails_leaves_the_others(fails):
    state, names, _ = climb(fails=fails)
    assert any(name.endswith(fails) for name in names)
    assert winner_of(state).merit[0] >= 0.84


def test_one_minute_gives_a_probe_and_the_baseline():
    state, names, _ = climb(minutes=1.2, limit_ms=12)
    assert [name.rpartition(", ")[2] for name in names] == ["preview", "baseline", "rank", "probe"]
    assert winner_of(state, 12).merit[0] == 0.92


def test_nothing_more_is_trained_once_nothing_can_be_gained():
    _, names, used = climb(top=1)
    assert not any("steady" in name for name in names)
    assert used < 0.7 * 1200


def test_weak_probes_are_fine_tuned_briefly_before_one_trains_for_long():
    state, names, _ = climb(minutes=60, limit_ms=12, top=0.8, baseline=0.6)
    assert [name.rpartition(", ")[2] for name in names[4:7]] == ["fine-tuned"] * 2 + ["steady"]
    assert state.trials[4].candidate.starts_from.name == names[4]


@pytest.mark.parametrize(("baseline", "trials"), [(0.6, 0), (0.795, 1)])
def test_a_short_budget_fine_tunes_briefly_only_to_beat_the_baseline(baseline, trials):
    _, names, _ = climb(limit_ms=12, top=0.8, baseline=baseline)
    assert sum(name.endswith("fine-tuned") for name in names) == trials
    assert names[4 + trials].endswith("steady")


def test_a_first_file_that_is_clearly_outranked_is_not_measured():
    state, names, _ = climb(limit_ms=1.5)
    assert state.previewed.name not in names


def test_a_first_file_that_beats_the_rankings_choice_gets_the_long_training():
    _, names, _ = climb(behind=0.06, flattered=0.055)
    assert "mobilenetv3_large_100 at 192×192, probe" in names
    assert [name for name in names if name.endswith("steady")] == [f"{TEACHER} at 112×112, steady"]


def test_a_weak_probe_without_a_rival_goes_straight_to_the_long_training():
    _, names, _ = climb(minutes=60, limit_ms=12, top=0.85, baseline=0.6, behind=0.2)
    assert [name.rpartition(", ")[2] for name in names[2:5]] == ["rank", "probe", "steady"]


@pytest.mark.parametrize(("minutes", "baseline"), [(8, 0.89), (60, 0.89), (8, 0.795)])
def test_a_baseline_as_good_as_the_best_probe_gets_the_long_training(minutes, baseline):
    state, _, _ = climb(minutes, limit_ms=12, top=0.8, baseline=baseline)
    (steady,) = (t.candidate for t in state.trials if t.candidate.name.endswith("steady"))
    assert steady.starts_from.name == "baseline"
    assert "teacher" not in steady.train  # so it is the recipe's


def test_a_tight_limit_takes_a_smaller_student_and_the_best_network_teaches_it():
    state, _, _ = climb(limit_ms=1.5)
    winner = winner_of(state, 1.5)
    assert winner.time * BASELINE_MS <= 1.5
    steady = winner.candidate.starts_from
    assert steady.recipe == "steady"
    assert steady.taught_by is None
    assert "teacher" not in steady.train  # so it is the recipe's
    assert winner_of(climb()[0]).candidate.starts_from.train["teacher"] == "none"


def test_a_network_does_not_teach_on_the_score_of_its_cut_form():
    state, _, _ = climb()
    whole = state.ranking[0].design
    small, large = (replace(whole, blocks=8, size=(side, side)) for side in (112, 168))
    state.ranking = [Ranked(whole, 0.7), Ranked(small, 0.7), Ranked(large, 0.8)]
    assert _teacher(SearchState(state, 100, 10, [], False), small) == {"teacher": "none"}


def test_a_design_that_just_misses_the_limit_gets_a_smaller_input_and_not_another_network():
    state, names, _ = climb(limit_ms=1.5, behind=0.01, misjudged=1.6)
    first, second = (t.candidate.design for t in state.trials[1:3])
    assert (first.model, first.size, second.size) == (second.model, (160, 160), (144, 144))
    assert winner_of(state, 1.5).candidate.design == second
    assert not any("INT8" in name for name in names)  # which a mobile network gains little from


def test_on_a_gpu_a_design_is_judged_by_its_time_at_its_real_size():
    state, _, _ = climb(limit_ms=1, gpu=lambda design: 2 if design.model == TEACHER else 0.9)
    winner = winner_of(state, 1).candidate
    assert winner.design.model != TEACHER
    assert min(winner.design.size) >= 160  # which by its pixels would be far too slow


@pytest.mark.parametrize(
    ("more", "is_refitted"),
    [({}, True), ({"sets_thresholds": True}, False), ({"parts": {"train": 50_000}}, False)],
)
@pytest.mark.parametrize("top", [0.92, 1])
def test_the_winners_last_layer_is_refitted_on_the_images_that_chose_it(more, is_refitted, top):
    winner = winner_of(climb(top=top, **more)[0]).candidate
    recipes = ["probe", *["steady"] * (top < 1), *["probe"] * is_refitted]
    assert [each.recipe for each in winner.trainings()] == recipes
    assert (winner.images == "all") == is_refitted


def test_nothing_is_tried_after_the_refit():
    _, names, _ = climb(minutes=60, limit_ms=1.5, top=0.85, baseline=0.6)
    assert any(name.endswith("fine-tuned") for name in names)
    assert [name.endswith("refitted") for name in names].index(True) == len(names) - 1


def test_a_slow_machine_still_gives_the_long_training_a_fifth_of_the_time():
    state, _, _ = climb(limit_ms=12, slow_after=0, load=2)
    (steady,) = (t.candidate for t in state.trials if t.candidate.name.endswith("steady"))
    assert steady.train["minutes"] > 4
    assert steady.starts_from.recipe == "probe"
    assert winner_of(state, 12).measured.precision == "int8"


def test_a_slow_winner_is_proven_on_fewer_images():
    plan = climb()[0].plan
    counts = [budget.images_to_prove(plan, seconds, 200) for seconds in (0.005, 0.035, 1)]
    assert counts == [500, 250, 100]


def test_a_fine_tuning_that_outdid_the_frozen_networks_teaches_a_faster_one():
    state, _, _ = climb(minutes=60, limit_ms=12, top=0.8, behind=0.005)
    (steady,) = (t.candidate for t in state.trials if t.candidate.name.endswith("steady"))
    assert steady.taught_by.name == f"{TEACHER} at 112×112, fine-tuned"
    assert steady.design.model != TEACHER
    runs = [each.run for each in steady.trainings()]
    assert runs.index(steady.taught_by.starts_from.run) < runs.index(steady.taught_by.run)
    assert runs[-1] == steady.run


def test_a_thousand_classes_are_all_learned_chosen_on_and_proven_in_time():
    sizes = budget.part_sizes(1200, 0.005, 1000, on_gpu=False)
    assert min(sizes.values()) >= 1000
    assert sizes["train"] >= budget.probe_images(1000) >= 5000
    state, _, used = climb(parts=sizes, classes=1000)
    assert winner_of(state).candidate.recipe == "steady"
    assert budget.images_to_prove(state.plan, 1, seconds_left=10) == 1000
    assert used < 1.1 * 1200


def test_a_cpu_with_slow_integers_gets_smaller_designs():
    def sides(product_time):
        found = designs(PORTFOLIO, replace(PHOTOS, int8_product_time=product_time), 0.35)
        return {each.model: each.size[0] for each in found[1:] if not each.blocks}

    assert sides(0.5)[TEACHER] < sides(0.25)[TEACHER]
    assert 0 < int8_product_time() < math.inf


@given(st.floats(0.01, 600), st.floats(0.1, 100), st.floats(0, 2000), st.floats(0.3, 1))
def test_every_climb_ends_near_its_time_with_a_file(minutes, limit_ms, slow_after, top):
    state, _, used = climb(minutes, limit_ms, slow_after=slow_after, top=top)
    assert winner_of(state, limit_ms).measured
    assert used < max(1.1 * 60 * minutes, 60 * minutes + 500)


def test_a_cameras_frames_are_ranked_whole_large_and_max_pooled_early():
    found = designs(PORTFOLIO, FRAMES, 1)
    assert all(each.whole_frame and each.least_cost <= 1 for each in found)
    assert any(each.size == (512, 512) and each.pool == "max" for each in found[:4])


def test_backbones_replace_the_portfolio_and_keep_whole_patches():
    found = designs(backbones(["test_vit", "resnet18-cwcnn"]), PHOTOS, 1)
    assert {each.model for each in found} == {"test_vit", "resnet18-cwcnn"}
    fixed = TrainingPlan(size=(99, 99), is_one_size=False, input_size=(96, 96))
    assert TEACHER not in {each.model for each in designs(PORTFOLIO, fixed, 1)}


def without_labels(limit_ms, recovered, trains=True, least_blend=0):
    """Climb from a source of 224 px and 10 ms, whose INT8 takes 0.6 of that. List the steps."""
    client = Preprocessing(crop_fraction=0.875)
    training = replace(PHOTOS, client=client, is_taught=True, has_labels=False)
    plan = replace(climb(1)[0].plan, training=training if trains else None, minutes=20)
    plan = replace(plan, enough_pixels=(192, 192))
    state = State(settings={}, contents={}, plan=plan, baseline_ms=10, has_answers=True)
    names = []
    while (step := next_step(SearchState(state, 1000, limit_ms, [], True))) is not None:
        names.append(getattr(step, "name", type(step).__name__))
        if isinstance(step, Recover):
            state.recovered = recovered
        elif isinstance(step, Rank):
            state.is_ranked = True
        else:
            is_low = "precision" in step.export
            time = (0.6 if is_low else 1) * (0.5 if step.run else 1)
            found = measured(
                0.01 if step.run else 0.03, time, precision="int8" if is_low else "fp32"
            )
            found.quality.overturned += ["a"] * (step.export.get("blend", 0) < least_blend)
            state.trials.append(Trial(candidate=step, measured=found))
    return names


@pytest.mark.parametrize(
    ("limit_ms", "recovered", "fourth"),
    [
        (11, "resnet18", "your network at 192×192, steady"),
        (4, "resnet18", "your network at 176×176, steady"),
        (1, "resnet18", "baseline, locked, INT8"),
        (11, "", "baseline, locked, INT8"),
    ],
)
def test_without_labels_the_sources_own_network_trains_if_it_can(limit_ms, recovered, fourth):
    names = without_labels(limit_ms, recovered)
    assert names[:4] == ["baseline", "baseline, INT8", "Recover", fourth]
    assert ("Rank" in names) == fourth.startswith("baseline")


def test_the_trained_network_goes_back_only_as_far_as_its_sure_answers_need():
    blend = "your network at 192×192, steady, 70% as it was"
    names = without_labels(11, "resnet18", least_blend=0.6)
    assert names[5:8] == [blend, f"{blend}, locked, INT8", f"{blend}, INT8"]
    assert not any("as it was" in name for name in without_labels(11, "resnet18"))


def test_without_torch_the_source_is_tried_on_fewer_pixels():
    assert "baseline, at 192×192, INT8" in without_labels(11, None, trains=False)
