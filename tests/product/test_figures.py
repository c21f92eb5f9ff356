from benchmarks.__main__ import with_tables


def test_a_benchmark_replaces_its_own_tables_and_nothing_else():
    manual = "Method.\n<!--step-->\n| old |\n<!--/step-->\n<!--cost-->\n| kept |\n<!--/cost-->\n"
    written = with_tables(manual, "step", "warming up\n| a |\n|---|\n| 1 |\ndone\n| b |\n")
    assert written == manual.replace("| old |\n", "\n| a |\n|---|\n| 1 |\n\n| b |\n\n")
    assert with_tables(manual, "links", "| a |\n") == manual
