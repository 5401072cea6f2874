/* The MPS2 AN386 under QEMU, as ./emulate sets it up.
 *
 * That board has no NOR flash, clock or random generator. The flash is a file that QEMU maps into
 * memory, which this driver treats by NOR's rules. The other two come through semihosting. */
#include "board.h"

#include <stdlib.h>
#include <string.h>

#include "fleetkey.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define UART_DATA REGISTER(0x40004000)
#define UART_STATE REGISTER(0x40004004)
#define UART_CONTROL REGISTER(0x40004008)
#define UART_CLEAR REGISTER(0x4000400c)
#define UART_DIVIDER REGISTER(0x40004010)
#define HUNDREDTHS REGISTER(0x40028014)
#define TICK_CONTROL REGISTER(0xe000e010)
#define TICK_RELOAD REGISTER(0xe000e014)
#define IRQ_ENABLE REGISTER(0xe000e100)
#define IRQ_CLEAR REGISTER(0xe000e280)
#define SYSTEM_PENDING REGISTER(0xe000ed04)

enum { CLOCK_HZ = 25000000, BAUD = 115200, TICKS_A_SECOND = 10 };
enum { TRANSMIT = 1 << 0, RECEIVE = 1 << 1, WAKE_ON_RECEIVE = 1 << 3, UART_IRQ = 1 << 0 };
enum { TICK_RUN = 7, TICK_PASSED = 1 << 16, TICK_UNPEND = 1 << 25 };
enum { SYS_OPEN = 0x01, SYS_CLOSE = 0x02, SYS_WRITE = 0x05, SYS_READ = 0x06 };
enum { SYS_TIME = 0x11, SYS_EXIT = 0x20 };
enum { EXIT_FAULT = 70, EXIT_POWER_CUT = 75 };

#define FLASH ((uint8_t *)0x21000000)
#define CHIP_FILE 0x20100000
#define INBOX 0x20180000
#define READINGS 0x20200000
/* The emulated supply fails during the flash operation of this number; 0 for never. */
#define CUT_AT REGISTER(0x200f0000)

#define PAINT 0xccccccccu

extern uint32_t stack_bottom[], stack_top[];
extern uint8_t data_start[], data_end[], data_in_flash[], image_end[], heap_bottom[], heap_top[];

static uint32_t flash_operations;

int main(void);
void reset(void);

static intptr_t semihost(uintptr_t operation, const uintptr_t *arguments)
{
    register uintptr_t result __asm__("r0") = operation;
    register const uintptr_t *block __asm__("r1") = arguments;
    __asm__ volatile("bkpt 0xab" : "+r"(result) : "r"(block) : "memory");
    return (intptr_t)result;
}

static _Noreturn void power_off(uintptr_t status)
{
    enum { APPLICATION_EXIT = 0x20026 };
    for (;;)
        semihost(SYS_EXIT, (const uintptr_t[]){APPLICATION_EXIT, status});
}

void abort(void)
{
    power_off(EXIT_FAULT);
}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[3])(void);
} vectors = {stack_top, {reset, abort, abort}};

void reset(void)
{
    /* Interrupts stay masked. They only wake the core. */
    __asm__ volatile("cpsid i");
    uint32_t *frame = __builtin_frame_address(0);
    for (volatile uint32_t *word = stack_bottom; word < frame - 16; word++)
        *word = PAINT;
    memcpy(data_start, data_in_flash, (size_t)(data_end - data_start));
    memset(data_end, 0, (size_t)(heap_bottom - data_end));
    memset(heap_bottom, (uint8_t)PAINT, board_heap_size());

    UART_DIVIDER = CLOCK_HZ / BAUD;
    UART_CONTROL = TRANSMIT | RECEIVE | WAKE_ON_RECEIVE;
    /* QEMU delivers nothing until the receiver has been read once. */
    (void)UART_DATA;
    IRQ_ENABLE = UART_IRQ;
    TICK_RELOAD = CLOCK_HZ / TICKS_A_SECOND;
    TICK_CONTROL = TICK_RUN;
    power_off((uintptr_t)main());
}

uint8_t *board_heap(void)
{
    return heap_bottom;
}

size_t board_heap_size(void)
{
    return (size_t)(heap_top - heap_bottom);
}

/* The allocator marks the start of free space, so the heap's paint is gone up to its peak, holes included. */
board_usage board_measure(void)
{
    const uint32_t *deepest = stack_bottom;
    while (*deepest == PAINT)
        deepest++;
    const uint8_t *heap_end = heap_top;
    while (heap_end > heap_bottom && heap_end[-1] == (uint8_t)PAINT)
        heap_end--;
    return (board_usage){
        .flash = (uintptr_t)image_end,
        .statics = (unsigned)(heap_bottom - data_start),
        .stack = (unsigned)(stack_top - deepest) * sizeof *deepest,
        .heap = (unsigned)(heap_end - heap_bottom),
    };
}

/* Each region starts with its size. */
static board_region region(uintptr_t address)
{
    return (board_region){(const uint8_t *)address + sizeof(uint32_t), REGISTER(address)};
}

board_region board_chip_file(void)
{
    return region(CHIP_FILE);
}

/* QEMU loads it afresh at each start, so the file that it came from is changed too. */
void board_erase_chip_file(size_t offset)
{
    static const char name[] = "class";
    enum { IN_PLACE = 3 };
    board_region all = board_chip_file();
    if (offset < all.size)
        memset((uint8_t *)(uintptr_t)all.bytes + offset, 0, all.size - offset);
    intptr_t file = semihost(SYS_OPEN, (const uintptr_t[]){(uintptr_t)name, IN_PLACE, sizeof name - 1});
    semihost(SYS_WRITE, (const uintptr_t[]){(uintptr_t)file, (uintptr_t)all.bytes, all.size});
    semihost(SYS_CLOSE, (const uintptr_t[]){(uintptr_t)file});
}

board_region board_readings(void)
{
    return region(READINGS);
}

board_region board_inbox(void)
{
    return region(INBOX);
}

void board_serial_write(uint8_t byte)
{
    while (UART_STATE & TRANSMIT) {}
    UART_DATA = byte;
}

bool board_serial_read(uint8_t *byte)
{
    for (int ticks = 0; !(UART_STATE & RECEIVE);) {
        UART_CLEAR = RECEIVE;
        IRQ_CLEAR = UART_IRQ;
        SYSTEM_PENDING = TICK_UNPEND;
        if (!(UART_STATE & RECEIVE))
            __asm__ volatile("wfi");
        if ((TICK_CONTROL & TICK_PASSED) && ++ticks > TICKS_A_SECOND)
            return false;
    }
    *byte = (uint8_t)UART_DATA;
    return true;
}

uint64_t board_now(void *context)
{
    (void)context;
    return (uint32_t)semihost(SYS_TIME, NULL);
}

uint32_t board_timer(void *context)
{
    (void)context;
    return HUNDREDTHS * 10;
}

int board_random(void *context, uint8_t *bytes, size_t size)
{
    (void)context;
    static const char source[] = "/dev/urandom";
    intptr_t file = semihost(SYS_OPEN, (const uintptr_t[]){(uintptr_t)source, 1, sizeof source - 1});
    if (file < 0)
        return -1;
    intptr_t unread = semihost(SYS_READ, (const uintptr_t[]){(uintptr_t)file, (uintptr_t)bytes, size});
    semihost(SYS_CLOSE, (const uintptr_t[]){(uintptr_t)file});
    return unread == 0 ? 0 : -1;
}

int board_flash_read(void *context, uint32_t offset, uint8_t *bytes, size_t size)
{
    (void)context;
    memcpy(bytes, FLASH + offset, size);
    return 0;
}

/* How many of `size` bytes an operation reaches. The one that is cut gets half-way. */
static size_t reach(size_t size)
{
    return ++flash_operations == CUT_AT ? size / 2 : size;
}

int board_flash_write(void *context, uint32_t offset, const uint8_t *bytes, size_t size)
{
    (void)context;
    if (offset % FLEETKEY_FLASH_WORD || size % FLEETKEY_FLASH_WORD)
        return -1;
    size_t reached = reach(size);
    /* Programming only clears bits. */
    for (size_t i = 0; i < reached; i++)
        FLASH[offset + i] &= bytes[i];
    if (reached < size)
        power_off(EXIT_POWER_CUT);
    return 0;
}

int board_flash_erase(void *context, uint32_t offset)
{
    (void)context;
    size_t reached = reach(FLEETKEY_FLASH_PAGE);
    memset(FLASH + offset, 0xff, reached);
    if (reached < FLEETKEY_FLASH_PAGE)
        power_off(EXIT_POWER_CUT);
    return 0;
}
