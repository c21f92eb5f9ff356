"""Scores, plots and HTML reports. This package is private.

`scores` and `plots` work on plain arrays, and everything that shows a run is built from them: the report of one run
(`run_report`), the results of a campaign (`campaign_scores` and `campaign_report`), the operator's page and the figures
of `wdpc compare`.
"""
