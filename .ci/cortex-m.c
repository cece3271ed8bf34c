/* The least that runs a controller's self-test on a bare Cortex-M, and tells qemu the result. */
#include <stdint.h>

#include "controller.h"

#define STACK_TOP 0x20004000u /* of the 16 kB that the smallest board has */
#define COPROCESSOR_ACCESS (*(volatile uint32_t *)0xe000ed88u)

/* ARM's semihosting call to exit, and its reasons. */
enum { SYS_EXIT = 0x18, APPLICATION_EXIT = 0x20026, RUN_TIME_ERROR = 0x20023 };

static void leave(uint32_t reason) {
  register uint32_t call __asm__("r0") = SYS_EXIT;
  register uint32_t argument __asm__("r1") = reason;
  __asm__ volatile("bkpt 0xab" : : "r"(call), "r"(argument));
}

static void fault(void) { leave(RUN_TIME_ERROR); }

void boot(void) {
#ifdef __ARM_FP
  COPROCESSOR_ACCESS |= 0xfu << 20;
  __asm__ volatile("dsb\n isb");
#endif
  leave(controller_self_test() == 0 ? APPLICATION_EXIT : RUN_TIME_ERROR);
}

__attribute__((used, section(".vectors"))) static const struct {
  uint32_t stack;
  void (*reset)(void), (*non_maskable)(void), (*hard_fault)(void);
} vectors = {STACK_TOP, boot, fault, fault};
