/* An Arduino Uno under simavr, with its serial port on a pty: uno FIRMWARE.elf [HERTZ SPEED]
 *
 * It prints the pty's path, and then a line "WHAT MILLISECONDS DUTY" for each event: "reset", "set" for a command
 * from the host, and "pump" for a new duty on pin 9. A0 is at 1.25 V.
 * Like the real board it resets when its port opens, and is then deaf while the bootloader waits. SIGUSR1 resets it too.
 * Its clock follows the real one while the port is open, and otherwise runs ahead until the pump has stopped.
 * With HERTZ and SPEED it has a slower crystal and runs SPEED times faster than real time, and A0 shows a tank's level.
 */
#define _GNU_SOURCE
#include <avr_adc.h>
#include <avr_uart.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <sim_avr.h>
#include <sim_elf.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <termios.h>
#include <time.h>
#include <unistd.h>

enum { BYTES_PER_MS = 11, BOOTLOADER_MS = 500 };
enum { PORTB = 0x25, TCCR1A = 0x80, OCR1AL = 0x88, PIN_9 = 1 << 1, COM1A1 = 1 << 7 }; /* the ATmega328P's data sheet */

static avr_t *avr;
static int port, duty, hertz = 16000000, speed = 1, has_tank;
static double level; /* in cm, of which 100 give 5 V */
static long now, deaf_until;
static volatile sig_atomic_t pressed;

static void tell(const char *what) { printf("%s %ld %d\n", what, now, duty); }
static void press(int signal) { pressed = signal; }

static void transmit(avr_irq_t *irq, uint32_t value, void *unused)
{
    uint8_t byte = value;
    if (write(port, &byte, 1) < 0)
        return; /* nobody listens */
}

static void reset(void)
{
    uint32_t flags = 0; /* no echo on the console, and no sleeping */
    avr_reset(avr);
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &flags);
    avr->data[TCCR1A] = avr->data[PORTB] = pressed = 0;
    deaf_until = now + BOOTLOADER_MS;
    tell("reset");
}

static void one_millisecond(void)
{
    static char last[4];
    uint8_t bytes[BYTES_PER_MS];
    int count = read(port, bytes, sizeof bytes);

    if (++now > deaf_until) {
        for (int i = 0; i < count; i++) {
            avr_raise_irq(avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), UART_IRQ_INPUT), bytes[i]);
            memmove(last, last + 1, 3);
            last[3] = bytes[i];
            if (memcmp(last, "set ", 4) == 0)
                tell("set");
        }
        avr_raise_irq(avr_io_getirq(avr, AVR_IOCTL_ADC_GETIRQ, ADC_IRQ_ADC0), has_tank ? 50 * level : 1250);
        for (avr_cycle_count_t end = avr->cycle + hertz / 1000; avr->cycle < end;)
            if (avr_run(avr) == cpu_Crashed)
                exit(1);
    }
    level += (0.4 * duty - level) / 12000; /* a linear outlet, with a time constant of 12 s */
    int before = duty;
    duty = avr->data[TCCR1A] & COM1A1 ? avr->data[OCR1AL] : avr->data[PORTB] & PIN_9 ? 255 : 0;
    if (duty != before)
        tell("pump");
}

int main(int argc, char **argv)
{
    static elf_firmware_t firmware;
    struct termios raw;

    if (argc < 2 || elf_read_firmware(argv[1], &firmware))
        return 2;
    if ((has_tank = argc == 4))
        hertz = atoi(argv[2]), speed = atoi(argv[3]);
    avr = avr_make_mcu_by_name("atmega328p");
    avr_init(avr);
    avr_load_firmware(avr, &firmware);
    avr->frequency = hertz;
    avr->vcc = avr->avcc = 5000;
    avr_irq_register_notify(avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), UART_IRQ_OUTPUT), transmit, NULL);

    port = posix_openpt(O_RDWR | O_NOCTTY | O_NONBLOCK);
    if (port < 0 || grantpt(port) || unlockpt(port) || tcgetattr(port, &raw))
        return 1;
    cfmakeraw(&raw);
    tcsetattr(port, TCSANOW, &raw);
    close(open(ptsname(port), O_RDWR | O_NOCTTY)); /* from now on it hangs up whenever nobody has it open */
    signal(SIGUSR1, press);
    fflush(stdout);
    setvbuf(stdout, NULL, _IOLBF, 0);
    printf("port %s\n", ptsname(port));

    struct timespec end;
    for (int was_open = 0;;) {
        struct pollfd line = {port, 0, 0};
        int is_open = poll(&line, 1, 0) == 0;

        if (!(has_tank && was_open)) /* water does not wait for a busy computer, so lost time is made up */
            clock_gettime(CLOCK_MONOTONIC, &end);
        if (pressed || (is_open && !was_open))
            reset();
        was_open = is_open;
        for (int i = 0; i < 10 && (is_open || duty); i++)
            one_millisecond();
        end.tv_nsec += 10000000 / speed;
        end.tv_sec += end.tv_nsec / 1000000000;
        end.tv_nsec %= 1000000000;
        if (is_open || !duty)
            clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &end, NULL);
    }
}
