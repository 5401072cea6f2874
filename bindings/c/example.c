/* A device on Linux, with a file for flash and a plain HTTP relay. Its three rows are synthetic.
 *
 * Usage: example CHIP_FILE FLASH_FILE HOST PORT [SEALED_FILE] */
#define _DEFAULT_SOURCE
#include <fcntl.h>
#include <netdb.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>
#include <sys/random.h>
#include <time.h>
#include <unistd.h>

#include "fleetkey.h"

static int flash;
static const char *host, *port;
static FILE *response;

static uint64_t now(void *context) { return (uint64_t)time(NULL); }

static int random_bytes(void *context, uint8_t *bytes, size_t size) { return getentropy(bytes, size); }

static int flash_read(void *context, uint32_t offset, uint8_t *bytes, size_t size)
{
    return pread(flash, bytes, size, offset) != (ssize_t)size;
}

static int flash_write(void *context, uint32_t offset, const uint8_t *bytes, size_t size)
{
    return pwrite(flash, bytes, size, offset) != (ssize_t)size;
}

static int flash_erase(void *context, uint32_t offset)
{
    uint8_t page[FLEETKEY_FLASH_PAGE];
    return flash_write(context, offset, memset(page, 0xff, sizeof page), sizeof page);
}

static int http_send(void *context, const fleetkey_request *request, fleetkey_reply *reply)
{
    if (response)
        fclose(response);
    response = NULL;
    struct addrinfo *relay;
    if (getaddrinfo(host, port, &(struct addrinfo){.ai_socktype = SOCK_STREAM}, &relay) != 0)
        return -1;
    int line = socket(relay->ai_family, SOCK_STREAM, 0);
    response = fdopen(line, "r");
    int failed = !response || connect(line, relay->ai_addr, relay->ai_addrlen) != 0;
    freeaddrinfo(relay);
    if (failed)
        return -1;

    dprintf(line, "%s %s HTTP/1.0\r\nHost: %s\r\nContent-Type: %s\r\nContent-Length: %zu\r\n%s%s%s\r\n",
            request->method, request->path, host, request->content_type, request->body_size,
            request->token ? "Authorization: Bearer " : "", request->token ? request->token : "",
            request->token ? "\r\n" : "");
    if (send(line, request->body, request->body_size, MSG_NOSIGNAL) != (ssize_t)request->body_size ||
        fscanf(response, "HTTP/%*s %hu", &reply->status) != 1)
        return -1;
    for (char header[512]; fgets(header, sizeof header, response) && strcmp(header, "\r\n") != 0;)
        if (strncasecmp(header, "content-length:", 15) == 0)
            sscanf(header + 15, "%zu", &reply->size);
    return 0;
}

static int http_receive(void *context, uint8_t *bytes, size_t capacity, size_t *size)
{
    *size = fread(bytes, 1, capacity, response);
    return ferror(response);
}

static int row(void *context, size_t table, uint64_t index, fleetkey_value *values)
{
    static const double kwh[] = {8.5, 11.25, 9.75};
    if (index == sizeof kwh / sizeof *kwh)
        return FLEETKEY_NO_MORE_ROWS;
    values[0] = (fleetkey_value){.kind = FLEETKEY_TEXT, .text = "flat", .text_size = 4};
    values[1] = (fleetkey_value){.kind = FLEETKEY_REAL, .real = kwh[index]};
    return 0;
}

static void report(void *context, bool is_problem, const char *code, const char *message)
{
    fprintf(stderr, "%s (%s): %s\n", is_problem ? "problem" : "note", code, message);
}

static size_t slurp(const char *path, uint8_t *bytes, size_t capacity)
{
    int file = open(path, O_RDONLY);
    ssize_t size = read(file, bytes, capacity);
    if (size < 0)
        perror(path);
    close(file);
    return size < 0 ? 0 : (size_t)size;
}

int main(int argc, char **argv)
{
    if (argc < 5)
        return fprintf(stderr, "usage: %s CHIP_FILE FLASH_FILE HOST PORT [SEALED_FILE]\n", argv[0]), 2;
    static uint8_t chip_file[8192], sealed[4096], content[4096];
    host = argv[3], port = argv[4];
    flash = open(argv[2], O_RDWR | O_CREAT | O_DSYNC, 0600);
    for (off_t end = lseek(flash, 0, SEEK_END); end >= 0 && end < FLEETKEY_FLASH_MIN; end += FLEETKEY_FLASH_PAGE)
        flash_erase(NULL, (uint32_t)end);

    const fleetkey_device device = {
        .chip_file = chip_file, .chip_file_size = slurp(argv[1], chip_file, sizeof chip_file),
        .now = now, .random = random_bytes,
        .flash_size = FLEETKEY_FLASH_MIN,
        .flash_read = flash_read, .flash_write = flash_write, .flash_erase = flash_erase,
        .send = http_send, .receive = http_receive,
        .tables = &(fleetkey_table){"readings", (const char *[]){"tariff", "kwh"}, 2}, .table_count = 1,
        .row = row, .report = report,
    };

    fleetkey_visit visit;
    fleetkey_status status = fleetkey_sync(&device, &visit);
    printf("keys %u, answers %u, releases %u\n", visit.keys, visit.answers, visit.releases);

    /* Hand this to whatever needs a key. It is printed only so that it can be compared. */
    uint8_t secret[32];
    if (fleetkey_export(&device, NULL, "example", secret) == FLEETKEY_OK)
        for (size_t i = 0; i < sizeof secret; i++)
            printf(i + 1 < sizeof secret ? "%02x" : "%02x\n", secret[i]);

    if (status == FLEETKEY_OK && argc > 5) {
        size_t size, file_size = slurp(argv[5], sealed, sizeof sealed);
        status = fleetkey_open(&device, sealed, file_size, content, sizeof content, &size);
        fwrite(content, 1, size, stdout);
    }
    if (response)
        fclose(response);
    return (int)status;
}
