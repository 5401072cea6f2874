/* A part with 256 KB of flash and 64 KB of RAM, at the addresses of the MPS2 AN386 board. */
MEMORY
{
  FLASH (rx) : ORIGIN = 0x00000000, LENGTH = 256K
  RAM   (rw) : ORIGIN = 0x20000000, LENGTH = 64K
}

ENTRY(reset)

SECTIONS
{
  .text : { KEEP(*(.vectors)) *(.text*) *(.rodata*) . = ALIGN(8); } > FLASH

  /* The stack comes first, so an overflow runs off the bottom of RAM and corrupts nothing. */
  .stack (NOLOAD) : { stack_bottom = .; . += 18K; stack_top = .; } > RAM
  .data : { data_start = .; *(.data*) . = ALIGN(8); data_end = .; } > RAM AT > FLASH
  .bss (NOLOAD) : { *(.bss*) *(COMMON) . = ALIGN(8); heap_bottom = .; } > RAM

  data_in_flash = LOADADDR(.data);
  image_end = data_in_flash + SIZEOF(.data);
  heap_top = ORIGIN(RAM) + LENGTH(RAM);

  /* Nothing unwinds. */
  /DISCARD/ : { *(.ARM.exidx*) *(.ARM.extab*) }
}
