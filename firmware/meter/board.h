/* All that depends on the board. A port replaces board.c and memory.ld. */
#ifndef BOARD_H
#define BOARD_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define BOARD_FLASH_SIZE 32768u

typedef struct {
    const uint8_t *bytes;
    size_t size;
} board_region;

/* Bytes used since the reset, each part at its own peak. */
typedef struct {
    unsigned flash, statics, stack, heap;
} board_usage;

/* What the factory, the metering circuit and the operator have left in memory-mapped storage. */
board_region board_chip_file(void);
board_region board_readings(void);
board_region board_inbox(void);
/* Zeroes the chip file from `offset` on, for good. */
void board_erase_chip_file(size_t offset);

void board_serial_write(uint8_t byte);
/* Sleeps until a byte comes. Returns false if none has for about a second. */
bool board_serial_read(uint8_t *byte);

/* These have the types of the callbacks in fleetkey.h. */
uint64_t board_now(void *context);
uint32_t board_timer(void *context);
int board_random(void *context, uint8_t *bytes, size_t size);
int board_flash_read(void *context, uint32_t offset, uint8_t *bytes, size_t size);
int board_flash_write(void *context, uint32_t offset, const uint8_t *bytes, size_t size);
int board_flash_erase(void *context, uint32_t offset);

/* The RAM that is left over. */
uint8_t *board_heap(void);
size_t board_heap_size(void);

board_usage board_measure(void);

#endif
