"""The paper's plant as a user's files, with one fit of its data for every test in a process."""

from functools import cache

from controller.study.tasks import paper_rig, standard_data


@cache
def paper_data():
    config = paper_rig()
    return standard_data(config).on(config)
