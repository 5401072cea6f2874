/* One frame at a time, each answered by the gateway, and sent again until it is. */
#include "link.h"

#include <string.h>

#include "board.h"

enum { END = 0xc0, ESCAPE = 0xdb, ESCAPED_END = 0xdc, ESCAPED_ESCAPE = 0xdd };
enum { MAX_DATA = 256, HEAD = 5, CHECK = 4, MAX_SILENCES = 90, MAX_FRAMES = 500 };
enum { BEGIN = 'B', MORE = 'M', SEND = 'S', READ = 'R', LINE = 'L', DONE = 'D', OK = 'K', GARBLED = 'G' };

/* The gateway's last frame. */
static uint8_t frame[HEAD + MAX_DATA + CHECK];
static const uint8_t *const data = frame + HEAD;
static uint32_t sequence;

static uint32_t crc32(uint32_t crc, const uint8_t *bytes, size_t size)
{
    crc = ~crc;
    while (size--) {
        crc ^= *bytes++;
        for (int bit = 0; bit < 8; bit++)
            crc = crc >> 1 ^ (crc & 1 ? 0xedb88320 : 0);
    }
    return ~crc;
}

static void write_escaped(const void *bytes, size_t size)
{
    for (const uint8_t *next = bytes; size--; next++) {
        if (*next == END || *next == ESCAPE) {
            board_serial_write(ESCAPE);
            board_serial_write(*next == END ? ESCAPED_END : ESCAPED_ESCAPE);
        } else {
            board_serial_write(*next);
        }
    }
}

/* Reads up to the next END. Returns the size, which may be more than was kept, or -1 at a silence. */
static int read_frame(void)
{
    bool escaped = false;
    for (int size = 0; size < 4 * (int)sizeof frame;) {
        uint8_t byte;
        if (!board_serial_read(&byte))
            return -1;
        if (byte == END && size > 0)
            return size;
        if (byte != END && byte != ESCAPE) {
            if (size < (int)sizeof frame)
                frame[size] = !escaped ? byte : byte == ESCAPED_END ? END : ESCAPE;
            size++;
        }
        escaped = byte == ESCAPE;
    }
    return -1;
}

static bool is_whole(int size)
{
    if (size < HEAD + CHECK || size > (int)sizeof frame)
        return false;
    uint32_t check = crc32(0, frame, (size_t)size - CHECK);
    return memcmp(&check, frame + size - CHECK, CHECK) == 0;
}

/* Returns the size of the answer in `data`, or -1 if the gateway refuses or never answers. */
static int call(uint8_t kind, const void *bytes, size_t size)
{
    /* After a reset, the first frame must not pass for a repeat of an earlier one. */
    if (sequence == 0 && board_random(NULL, (uint8_t *)&sequence, sizeof sequence) != 0)
        return -1;
    sequence++;
    uint8_t head[HEAD] = {kind};
    memcpy(head + 1, &sequence, sizeof sequence);
    uint32_t check = crc32(crc32(0, head, HEAD), bytes, size);

    bool is_due = true;
    for (int silences = 0, frames = 0; silences < MAX_SILENCES && frames < MAX_FRAMES; frames++) {
        if (is_due) {
            board_serial_write(END);
            write_escaped(head, HEAD);
            write_escaped(bytes, size);
            write_escaped(&check, CHECK);
            board_serial_write(END);
        }
        int got = read_frame();
        silences += got < 0;
        bool whole = is_whole(got);
        if (whole && memcmp(frame + 1, head + 1, sizeof sequence) == 0)
            return frame[0] == OK ? got - HEAD - CHECK : -1;
        /* A late answer to an earlier frame is no reason to repeat this one. */
        is_due = !whole || frame[0] == GARBLED;
    }
    return -1;
}

static bool add(const void *bytes, size_t size)
{
    for (size_t sent = 0; sent < size; sent += MAX_DATA) {
        size_t piece = size - sent < MAX_DATA ? size - sent : MAX_DATA;
        if (call(MORE, (const uint8_t *)bytes + sent, piece) < 0)
            return false;
    }
    return true;
}

int link_send(void *context, const fleetkey_request *request, fleetkey_reply *reply)
{
    (void)context;
    const char *fields[] = {
        request->method, request->path, request->content_type, request->token ? request->token : "",
    };
    bool sent = call(BEGIN, "", 0) >= 0;
    for (size_t i = 0; i < sizeof fields / sizeof *fields; i++)
        sent = sent && add(fields[i], strlen(fields[i]) + 1);
    uint32_t size;
    if (!sent || !add(request->body, request->body_size) ||
        call(SEND, "", 0) != sizeof reply->status + sizeof size)
        return -1;
    memcpy(&reply->status, data, sizeof reply->status);
    memcpy(&size, data + sizeof reply->status, sizeof size);
    reply->size = size;
    return 0;
}

int link_receive(void *context, uint8_t *bytes, size_t capacity, size_t *size)
{
    (void)context;
    uint16_t wanted = capacity < MAX_DATA ? (uint16_t)capacity : MAX_DATA;
    int got = call(READ, &wanted, sizeof wanted);
    if (got < 0 || got > wanted)
        return -1;
    *size = (size_t)got;
    memcpy(bytes, data, *size);
    return 0;
}

void link_say(const char *line)
{
    size_t size = strlen(line);
    call(LINE, line, size < MAX_DATA ? size : MAX_DATA);
}

bool link_done(void)
{
    return call(DONE, "", 0) == 1 && data[0] == 1;
}
