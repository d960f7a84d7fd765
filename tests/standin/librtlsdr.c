/* A stand-in for librtlsdr. Its "USB bus" is the Unix socket STANDIN_SOCKET, behind which air.py plays
 * the dongle. Like the real one it fills a ring of buffers, loses samples without a word when the ring
 * is full, and retunes some milliseconds after it is asked.
 *
 * STANDIN_OPEN_ERROR: what rtlsdr_open returns. STANDIN_LOSSY: lose a few samples now and then. */
#include <pthread.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#define I2C_US 4000

typedef void (*callback_t)(unsigned char *, uint32_t, void *);
typedef struct {
    int bus, counting;
    _Atomic int streaming, gone;
    _Atomic uint32_t filled, emptied;
    uint32_t rate, centre, buffers, length;
    unsigned char *ring;
} dongle;

static const int GAINS[] = {0, 37, 87, 125, 166, 207, 254, 297, 338, 372, 402, 439, 496};

static int command(dongle *d, int32_t code, int32_t value) {
    int32_t message[2] = {code, value};
    usleep(I2C_US);
    return send(d->bus, message, sizeof message, MSG_NOSIGNAL) == sizeof message ? 0 : -4;
}

uint32_t rtlsdr_get_device_count(void) {
    const char *path = getenv("STANDIN_SOCKET");
    return path && access(path, F_OK) == 0;
}

const char *rtlsdr_get_device_name(uint32_t index) { return "Stand-in RTL2832U"; }

int rtlsdr_get_device_usb_strings(uint32_t index, char *maker, char *product, char *serial) {
    if (maker) strcpy(maker, "fmfix");
    if (product) strcpy(product, "stand-in");
    if (serial) strcpy(serial, "00000042");
    return 0;
}

int rtlsdr_open(dongle **out, uint32_t index) {
    struct sockaddr_un address = {AF_UNIX};
    if (getenv("STANDIN_OPEN_ERROR")) return atoi(getenv("STANDIN_OPEN_ERROR"));
    if (index >= rtlsdr_get_device_count()) return -1;
    strncpy(address.sun_path, getenv("STANDIN_SOCKET"), sizeof address.sun_path - 1);
    int bus = socket(AF_UNIX, SOCK_STREAM, 0);
    if (connect(bus, (struct sockaddr *)&address, sizeof address)) return close(bus), -1;
    *out = calloc(1, sizeof(dongle));
    (*out)->bus = bus;
    return 0;
}

int rtlsdr_close(dongle *d) {
    if (d->streaming) abort(); /* the real one would free memory that is in use */
    close(d->bus);
    free(d);
    return 0;
}

static uint32_t take(dongle *d, unsigned char *buffer, uint32_t length) {
    uint32_t have = 0;
    for (ssize_t got; have < length && (got = recv(d->bus, buffer + have, length - have, 0)) > 0;) have += got;
    return have;
}

static void *fill(void *argument) {
    dongle *d = argument;
    unsigned char count = 0;
    for (uint32_t turn = 1; d->streaming; turn++) {
        int full = d->filled - d->emptied == d->buffers;
        unsigned char *buffer = d->ring + (size_t)(full ? d->buffers : d->filled % d->buffers) * d->length;
        if (getenv("STANDIN_LOSSY") && turn % 50 == 0) count += take(d, buffer, 188);
        if (take(d, buffer, d->length) != d->length) break;
        for (uint32_t k = 0; d->counting && k < d->length; k++) buffer[k] = count++;
        d->filled += !full;
    }
    d->gone = d->streaming;
    return NULL;
}

int rtlsdr_read_async(dongle *d, callback_t callback, void *context, uint32_t buffers, uint32_t length) {
    pthread_t filler;
    d->buffers = buffers ? buffers : 15;
    d->length = length && length % 512 == 0 ? length : 262144;
    d->ring = malloc((size_t)(d->buffers + 1) * d->length);
    d->filled = d->emptied = 0;
    d->streaming = 1;
    command(d, 0, 0);
    pthread_create(&filler, NULL, fill, d);
    while (d->streaming && !d->gone) {
        if (d->filled == d->emptied) {
            usleep(500);
            continue;
        }
        callback(d->ring + (size_t)(d->emptied % d->buffers) * d->length, d->length, context);
        d->emptied++;
    }
    pthread_join(filler, NULL);
    free(d->ring);
    d->streaming = 0;
    return d->gone ? -4 : 0;
}

int rtlsdr_cancel_async(dongle *d) { return d->streaming ? d->streaming = 0 : -2; }
int rtlsdr_set_center_freq(dongle *d, uint32_t hz) { return command(d, 1, d->centre = hz); }
int rtlsdr_set_tuner_gain(dongle *d, int tenths) { return command(d, 2, tenths); }
int rtlsdr_set_bias_tee(dongle *d, int on) { return command(d, 3, on); }
int rtlsdr_set_sample_rate(dongle *d, uint32_t hz) { return d->rate = hz, 0; }
int rtlsdr_set_testmode(dongle *d, int on) { return d->counting = on, 0; }
uint32_t rtlsdr_get_sample_rate(dongle *d) { return d->rate; }
uint32_t rtlsdr_get_center_freq(dongle *d) { return d->centre; }
int rtlsdr_get_tuner_type(dongle *d) { return 5; }

int rtlsdr_get_tuner_gains(dongle *d, int *gains) {
    if (gains) memcpy(gains, GAINS, sizeof GAINS);
    return sizeof GAINS / sizeof *GAINS;
}

/* Bound by pyrtlsdr or rtl_tcp, and without effect on the air. */
#define ACCEPT(name) int rtlsdr_##name() { return 0; }
ACCEPT(get_freq_correction) ACCEPT(get_gpio_bit) ACCEPT(get_gpio_byte) ACCEPT(get_index_by_serial)
ACCEPT(get_tuner_gain) ACCEPT(get_xtal_freq) ACCEPT(read_sync) ACCEPT(reset_buffer) ACCEPT(set_agc_mode)
ACCEPT(set_and_get_tuner_bandwidth) ACCEPT(set_direct_sampling) ACCEPT(set_dithering)
ACCEPT(set_freq_correction) ACCEPT(set_gpio_bit) ACCEPT(set_gpio_byte) ACCEPT(set_gpio_input)
ACCEPT(set_gpio_output) ACCEPT(set_gpio_status) ACCEPT(set_offset_tuning) ACCEPT(set_tuner_bandwidth)
ACCEPT(set_tuner_gain_mode) ACCEPT(set_tuner_if_gain) ACCEPT(set_xtal_freq) ACCEPT(wait_async)
