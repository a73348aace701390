import numpy as np
import pytest
import tank

from kmhe.evaluation.comparison import compare
from kmhe.evaluation.table_scores import score_comparison
from kmhe.live.labs.source import Labs


def score_tank(tables, labs=None):
    return score_comparison(compare(tank.fitted(), tables, labs=labs))


@pytest.mark.parametrize(("delay", "rows"), [(None, 1), ("1h", 4)])
def test_each_row_is_scored_before_its_own_result_is_known(delay, rows):
    plant = tank.record(60)
    scores = score_tank(plant, labs=Labs(plant, delay))
    last = plant["NH4"].shift(rows, fill_value=tank.model().scaling.states.mean[0])
    estimates = tank.model().estimate(plant, labs=plant, lab_delay=delay)["NH4"]
    assert scores["rmse_of_last"]["NH4"] == pytest.approx(np.sqrt(((last - plant["NH4"]) ** 2).mean()))
    assert scores["rmse"]["NH4"] == pytest.approx(np.sqrt(((estimates - plant["NH4"]) ** 2).mean()))
    assert scores["lab_results"] == 2 * (60 - rows)


def test_a_table_with_no_states_is_scored_on_the_results():
    plant = tank.record(60)
    online = plant.drop(columns=["NH4", "NO3"])
    lab = plant[["time", "NH4"]][::5]
    alone, both = (score_tank(tables, labs=Labs(lab)) for tables in (online, [online, lab]))
    assert alone["values"] == {"NH4": 12} and alone["rmse"] == both["rmse"]
    assert "rmse_of_last" not in score_tank(plant)
