"""For the system's Python: gnu_radio.py SAMPLES TAPS.npy fir|fft OFFSET_HZ... prints CPU seconds."""

import sys
import time

import numpy as np
from gnuradio import blocks, filter, gr

if __name__ == "__main__":
    path, taps, kind, *offsets_hz = sys.argv[1:]
    make = filter.freq_xlating_fir_filter_ccf if kind == "fir" else filter.freq_xlating_fft_filter_ccc
    graph, source = gr.top_block(), blocks.file_source(gr.sizeof_gr_complex, path)
    chains = [
        (make(6, np.load(taps).tolist(), float(hz), 2.4e6), blocks.null_sink(gr.sizeof_gr_complex))
        for hz in offsets_hz
    ]
    for chain in chains:
        graph.connect(source, *chain)
    began_s = time.process_time()
    graph.run()
    print(time.process_time() - began_s)
