/* A stand-in for libusb, loaded with LD_PRELOAD under a real librtlsdr. It holds the registers of an
 * RTL2832U and its tuner. Its "bus" is the Unix socket STANDIN_SOCKET: each register write goes there with
 * its time, and air.py sends back samples. Like the real chip it loses them, without a word, while no
 * transfer is waiting.
 *
 * STANDIN_PRODUCT      the USB product string; "Blog V4" has an R828D
 * STANDIN_TRANSFER_US  how long a control transfer takes
 * STANDIN_OPEN_ERROR, STANDIN_CLAIM_ERROR  what those calls return
 * STANDIN_IN_USE       a dongle that refuses to open is listed first, as on Windows
 * STANDIN_LOSSY        lose a few samples now and then */
#include <pthread.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <sys/un.h>
#include <time.h>
#include <unistd.h>

enum { NO_DEVICE = -4, NOT_FOUND = -5, STALLED = -9 };
enum { COMPLETED = 0, CANCELLED = 3, GONE = 5 };
enum { START, TUNER, DEMODULATOR, SYSTEM }; /* what air.py is told */
enum { SYSTEM_BLOCK = 2, I2C_BLOCK = 6, MOST = 256 };

struct transfer { /* as libusb lays it out */
    void *handle;
    uint8_t flags, endpoint, type;
    unsigned timeout;
    int status, length, actual_length;
    void (*callback)(struct transfer *);
    void *user_data;
    unsigned char *buffer;
    int packets;
};
typedef struct { struct transfer *items[MOST]; int count; } queue;

static int ours, in_use, bus = -1, filling, counting, gone;
static uint8_t pointer, system_registers[16];
static queue waiting, done;
static pthread_t filler;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t news = PTHREAD_COND_INITIALIZER;

static int setting(const char *name) { return getenv(name) ? atoi(getenv(name)) : 0; }
static const char *product(void) { return getenv("STANDIN_PRODUCT") ? getenv("STANDIN_PRODUCT") : "RTL2838UHIDIR"; }
static int is_v4(void) { return !strcmp(product(), "Blog V4"); }

static struct transfer *take(queue *from, int place) {
    struct transfer *taken = from->items[place];
    memmove(from->items + place, from->items + place + 1, (--from->count - place) * sizeof taken);
    return taken;
}

static void finish(int place, int status) {
    struct transfer *transfer = done.items[done.count++] = take(&waiting, place);
    transfer->status = status;
    pthread_cond_broadcast(&news);
}

static int tell(int kind, int address, int value) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    double message[4] = {kind, address, value, now.tv_sec + 1e-9 * now.tv_nsec};
    return send(bus, message, sizeof message, MSG_NOSIGNAL) == sizeof message;
}

int libusb_init(void **context) { return context ? *context = &ours, 0 : 0; }

ssize_t libusb_get_device_list(void *context, void ***list) {
    ssize_t count = 0;
    *list = calloc(3, sizeof(void *));
    if (setting("STANDIN_IN_USE")) (*list)[count++] = &in_use;
    if (getenv("STANDIN_SOCKET") && !access(getenv("STANDIN_SOCKET"), F_OK)) (*list)[count++] = &ours;
    return count;
}

void libusb_free_device_list(void **list, int unref) { free(list); }
void *libusb_get_device(void *handle) { return handle; }

int libusb_get_device_descriptor(void *device, uint8_t *descriptor) {
    static const uint8_t RTL2838[18] = {18, 1, 0, 2, 0, 0, 0, 64, 0xda, 0x0b, 0x38, 0x28, 0, 1, 1, 2, 3, 1};
    return memcpy(descriptor, RTL2838, sizeof RTL2838), 0;
}

int libusb_get_string_descriptor_ascii(void *handle, uint8_t index, char *text, int room) {
    const char *maker = strncmp(product(), "Blog", 4) ? "Realtek" : "RTLSDRBlog";
    return strlen(strcpy(text, index == 1 ? maker : index == 2 ? product() : "00000042"));
}

int libusb_open(void *device, void **handle) {
    int error = device == &in_use ? -3 : setting("STANDIN_OPEN_ERROR");
    return error ? error : (*handle = device, 0);
}

int libusb_claim_interface(void *handle, int interface) {
    struct sockaddr_un address = {AF_UNIX};
    if (setting("STANDIN_CLAIM_ERROR")) return setting("STANDIN_CLAIM_ERROR");
    strncpy(address.sun_path, getenv("STANDIN_SOCKET"), sizeof address.sun_path - 1);
    bus = socket(AF_UNIX, SOCK_STREAM, 0);
    gone = waiting.count = done.count = 0;
    return connect(bus, (struct sockaddr *)&address, sizeof address) ? close(bus), NO_DEVICE : 0;
}

int libusb_release_interface(void *handle, int interface) {
    shutdown(bus, SHUT_RDWR);
    if (filling) pthread_join(filler, NULL);
    return filling = 0, close(bus);
}

static int tuner_transfer(int reading, int address, uint8_t *data, int length) {
    /* Bit-reversed, as the chip sends them: its identity, the synthesizer's lock, and its oscillator's range. */
    const uint8_t status[5] = {0x69, 0, 0x02, 0, is_v4() ? 0x08 : 0x04};
    if (address != (is_v4() ? 0x74 : 0x34)) return STALLED;
    if (!reading) pointer = data[0];
    for (int k = !reading; k < length; k++) {
        if (reading) data[k] = k < 5 ? status[k] : 0;
        else if (!tell(TUNER, pointer + k - 1, data[k])) return NO_DEVICE;
    }
    return length;
}

int libusb_control_transfer(void *handle, uint8_t type, uint8_t request, uint16_t value, uint16_t index,
                            uint8_t *data, uint16_t length, unsigned timeout) {
    int reading = type & 0x80, block = index >> 8;
    if (setting("STANDIN_TRANSFER_US")) usleep(setting("STANDIN_TRANSFER_US"));
    if (gone) return NO_DEVICE;
    if (reading) memset(data, 0, length);
    if (block == I2C_BLOCK) return tuner_transfer(reading, value, data, length);
    if (block == SYSTEM_BLOCK && reading) data[0] = system_registers[value & 15];
    if (block == SYSTEM_BLOCK && !reading) tell(SYSTEM, value, system_registers[value & 15] = data[0]);
    if (block == 0 && !reading) {
        int address = (index & 15) << 8 | value >> 8;
        if (address == 0x019) counting = data[0] == 0x03;
        if (!tell(DEMODULATOR, address, data[0])) return NO_DEVICE;
    }
    return length;
}

static void *fill(void *size) {
    int length = (intptr_t)size;
    unsigned char *buffer = malloc(length), count = 0;
    for (unsigned turn = 1;; turn++) {
        if (setting("STANDIN_LOSSY") && turn % 50 == 0) count += recv(bus, buffer, 188, MSG_WAITALL);
        ssize_t have = 0, got;
        while (have < length && (got = recv(bus, buffer + have, length - have, 0)) > 0) have += got;
        if (have < length) break;
        for (int k = 0; counting && k < length; k++) buffer[k] = count++;
        pthread_mutex_lock(&lock);
        if (waiting.count) {
            memcpy(waiting.items[0]->buffer, buffer, waiting.items[0]->actual_length = length);
            finish(0, COMPLETED);
        }
        pthread_mutex_unlock(&lock);
    }
    pthread_mutex_lock(&lock);
    for (gone = 1; waiting.count;) finish(0, GONE);
    pthread_mutex_unlock(&lock);
    return free(buffer), NULL;
}

struct transfer *libusb_alloc_transfer(int packets) { return calloc(1, sizeof(struct transfer)); }
void libusb_free_transfer(struct transfer *transfer) { free(transfer); }

int libusb_submit_transfer(struct transfer *transfer) {
    pthread_mutex_lock(&lock);
    int result = gone ? NO_DEVICE : 0;
    if (!gone) waiting.items[waiting.count++] = transfer;
    if (!gone && !filling++) {
        tell(START, 0, 0);
        pthread_create(&filler, NULL, fill, (void *)(intptr_t)transfer->length);
    }
    filling = !!filling;
    pthread_mutex_unlock(&lock);
    return result;
}

int libusb_cancel_transfer(struct transfer *transfer) {
    int result = NOT_FOUND;
    pthread_mutex_lock(&lock);
    for (int k = 0; k < waiting.count; k++)
        if (waiting.items[k] == transfer) finish(k, CANCELLED), result = 0;
    pthread_mutex_unlock(&lock);
    return result;
}

int libusb_handle_events_timeout_completed(void *context, struct timeval *patience, int *completed) {
    struct timespec until;
    clock_gettime(CLOCK_REALTIME, &until);
    until.tv_sec += patience->tv_sec;
    pthread_mutex_lock(&lock);
    if (!done.count && !(completed && *completed)) pthread_cond_timedwait(&news, &lock, &until);
    for (int left = done.count; left--;) {
        struct transfer *transfer = take(&done, 0);
        pthread_mutex_unlock(&lock);
        transfer->callback(transfer);
        pthread_mutex_lock(&lock);
    }
    pthread_mutex_unlock(&lock);
    return 0;
}

void *libusb_dev_mem_alloc(void *handle, size_t length) { return NULL; }

#define ACCEPT(name) int libusb_##name() { return 0; }
ACCEPT(exit) ACCEPT(close) ACCEPT(reset_device) ACCEPT(dev_mem_free) ACCEPT(kernel_driver_active)
ACCEPT(attach_kernel_driver) ACCEPT(detach_kernel_driver)
