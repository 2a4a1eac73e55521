"""Print prices and deltas as JSON. Run by `test_devices.py`, alone or as one of two processes."""

import json
import sys

import jax

import jaxam as jx


def numbers(devices, with_default):
    model = jx.BlackScholes([95.0, 105.0], [0.2, 0.3], 0.05, corr=0.3)
    option = jx.Option(jx.Put(100.0), jx.Bermudan(1.0, 3))
    found = []
    with jax.enable_x64():
        for method in [jx.SSAP(2048, 16)] + [jx.PrimalDual(quick=True)] * with_default:

            def value(market, method=method):
                result = jx.price(market, option, method, devices=devices)
                return result.value, result.stderr

            both, slopes = jax.device_get(jax.value_and_grad(value, has_aux=True)(model))
            found += [*both, *slopes.spot]
        book = [
            (jx.BlackScholes(spot, 0.2, 0.05), option) for spot in (90.0, 95.0, 100.0, 105.0, 110.0)
        ]
        found += [
            t.result.value for t in jx.price_book(book, jx.Lattice(25), devices=devices).trades
        ]
    return [float(number) for number in found]


if __name__ == "__main__":
    if len(sys.argv) > 1:
        address, rank = sys.argv[1], int(sys.argv[2])
        jax.distributed.initialize(
            address,
            2,
            rank,
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    print(json.dumps([jax.device_count(), numbers(jax.devices(), len(sys.argv) == 1)]))
