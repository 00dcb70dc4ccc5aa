"""The two stores of a state folder, without a daemon."""

from keymend.common.state.leak_ledger import LeakLedger
from keymend.common.state.result_cache import ResultCache


def cache_in(store, folder, ledger=None):
    return ResultCache(store, ledger or LeakLedger(store), folder)
