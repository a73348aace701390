"""All of kmhe's pages and plots. No other package imports a plotting or a templating library.

The report on a model is an interactive page:

    of_fit, of_table, of_trials    gather `Findings`: estimates, lab values and status for each row
    states, grades, wording,       work out what the page says
      sensor_worth, flags, facts
    plot_data, thinning, packing   choose and compress the numbers that templates/page.js draws with Plotly
    page                           writes it

Pictures are PNG files, which need no browser:

    charts                         a plain description of a figure
    trajectories                   describes truth against estimates; the campaigns describe their own
    png                            draws a description with matplotlib
    results_page                   a page with a table and such pictures

`live_page` is the page of `kmhe connect`. Its templates/live.js draws in plain SVG, since it does so every second.

All take their colours from `colours`, and their page frame from `rendering` and templates/frame.html.jinja.
"""
