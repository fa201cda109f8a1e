"""Which standard errors a result gives when none are named."""

from mixbayes._errors import InputError
from mixbayes.analysis.tests.clusters import FEW_CLUSTERS, find_clusters
from mixbayes.results.record import Record


def default_se(record: Record) -> str:
    """Return "robust" after ``test=``, if there are enough clusters and nothing crosses them."""
    if not record.tested or record.shrunken:
        return "model"
    try:
        clusters = find_clusters(record)
    except InputError:
        return "model"
    return "robust" if not clusters.crossed and clusters.count >= FEW_CLUSTERS else "model"
