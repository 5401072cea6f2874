/* A meter. It visits the relay when it wakes, and again for as long as the gateway asks. */
#include <stdarg.h>
#include <string.h>

#include "board.h"
#include "fleetkey.h"
#include "link.h"

enum { TIME_SIZE = sizeof "2026-01-01 00:00:00" - 1 };

static const char *const columns[] = {"time", "wh"};
static const fleetkey_table readings = {"readings", columns, 2};

/* That of the last reading, which was stored when it was taken. */
static uint32_t month;

/* Reads digits, and leaves `text` after them. */
static uint32_t number(const char **text)
{
    uint32_t value = 0;
    for (; **text >= '0' && **text <= '9'; ++*text)
        value = value * 10 + (uint32_t)(**text - '0');
    return value;
}

/* The metering circuit logs lines such as "2026-01-01 00:30:00,412". */
static int reading(void *context, size_t table, uint64_t index, fleetkey_value *values)
{
    (void)context, (void)table;
    static size_t next;
    board_region log = board_readings();
    if (index == 0)
        next = 0;
    const char *line = (const char *)log.bytes + next;
    const char *end = memchr(line, '\n', log.size - next);
    if (!end)
        return FLEETKEY_NO_MORE_ROWS;
    next += (size_t)(end - line) + 1;
    if (end - line < TIME_SIZE + 2 || line[TIME_SIZE] != ',')
        return -1;

    const char *year = line, *within = line + sizeof "2026", *rest = line + TIME_SIZE + 1;
    month = number(&year) * 100 + number(&within);
    bool is_export = *rest == '-';
    rest += is_export;
    int64_t wh = is_export ? -(int64_t)number(&rest) : number(&rest);
    values[0] = (fleetkey_value){.kind = FLEETKEY_TEXT, .text = line, .text_size = TIME_SIZE};
    values[1] = (fleetkey_value){.kind = FLEETKEY_INTEGER, .integer = wh};
    return rest == end ? 0 : -1;
}

static uint32_t stored_in(void *context, size_t table, uint64_t index)
{
    (void)context, (void)table, (void)index;
    return month;
}

/* It knows %s, %u, %lu, and %x for eight hex digits. The C library's printf would take 3 KB. */
__attribute__((format(printf, 1, 2))) static void say(const char *format, ...)
{
    char line[200], *end = line;
    va_list arguments;
    va_start(arguments, format);
    for (; *format; format++) {
        char piece[12] = {0}, *start = piece + sizeof piece - 1;
        if (*format != '%') {
            *--start = *format;
        } else if (*++format == 's') {
            start = va_arg(arguments, char *);
        } else {
            format += *format == 'l';
            unsigned value = va_arg(arguments, unsigned), base = *format == 'x' ? 16 : 10;
            for (int least = base == 16 ? 8 : 1; least-- > 0 || value; value /= base)
                *--start = "0123456789abcdef"[value % base];
        }
        while (*start && end < line + sizeof line - 1)
            *end++ = *start++;
    }
    va_end(arguments);
    *end = 0;
    link_say(line);
}

static void report(void *context, bool is_problem, const char *code, const char *message)
{
    (void)context;
    say("%s %s %s", is_problem ? "problem" : "note", code, message);
}

/* An operator compares this with `fleetkey key export --label meter-check`. No key has that label. */
static void show_key(const fleetkey_device *device)
{
    uint8_t check[32];
    if (fleetkey_export(device, NULL, "meter-check", check) == FLEETKEY_OK)
        say("key %x", (unsigned)check[0] << 24 | (unsigned)(check[1] << 16 | check[2] << 8 | check[3]));
}

/* A notice for the display, which the querier has sealed for the fleet. The gateway must not see it. */
static void show_notice(const fleetkey_device *device)
{
    board_region inbox = board_inbox();
    uint8_t notice[128];
    size_t size;
    if (inbox.size > 0 &&
        fleetkey_open(device, inbox.bytes, inbox.size, notice, sizeof notice, &size) == FLEETKEY_OK)
        say("notice of %u bytes", size);
}

int main(void)
{
    board_region chip_file = board_chip_file();
    const fleetkey_device device = {
        .chip_file = chip_file.bytes,
        .chip_file_size = chip_file.size,
        .memory = board_heap(),
        .memory_size = board_heap_size(),
        .now = board_now,
        .random = board_random,
        .flash_size = BOARD_FLASH_SIZE,
        .flash_read = board_flash_read,
        .flash_write = board_flash_write,
        .flash_erase = board_flash_erase,
        .send = link_send,
        .receive = link_receive,
        .tables = &readings,
        .table_count = 1,
        .row = reading,
        .report = report,
        .timer = board_timer,
        .stored_in = stored_in,
    };

    fleetkey_status status;
    do {
        fleetkey_visit visit;
        status = fleetkey_sync(&device, &visit);
        say("visit status=%u shares=%lu led=%lu keys=%lu answers=%lu merges=%lu releases=%lu", status,
            visit.shares, visit.led, visit.keys, visit.answers, visit.merges, visit.releases);
        if (visit.is_unit)
            board_erase_chip_file(FLEETKEY_CHIP_FILE_KEPT);
        if (visit.handover)
            say("handover %lu", visit.handover);
        show_key(&device);
        show_notice(&device);
        board_usage used = board_measure();
        say("usage flash=%u static=%u stack=%u heap=%u", used.flash, used.statics, used.stack, used.heap);
    } while (link_done());
    return status;
}
