def assert_legends_clear(axes):
    """There is a legend, and each lies above all of its panel's data."""
    axes[0].figure.canvas.draw()
    with_legends = [axis for axis in axes if axis.get_legend()]
    assert with_legends
    for axis in with_legends:
        _, highest = axis.transData.transform(axis.dataLim.max)
        assert highest < axis.get_legend().get_window_extent().y0
