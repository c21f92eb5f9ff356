/* A Modbus device on libmodbus, with 64 of everything.
 *
 *   device tcp PORT WRITE_FUNCTION       WRITE_FUNCTION is 6 or 16 to accept that one alone, or 0
 *   device rtu PATH WRITE_FUNCTION [ID]  ID is 1 by default
 *
 * Input registers:  0 float32 12.5, high word first     2 the same, low word first     4 int16 -1234
 *                   5 uint16 54321                      6 int32 -123456789             8 uint32 3123456789
 *                  10 float64 1/3                      14 uint16 0x1234, bytes swapped
 * Discrete input 3 is on.
 * After each write it prints the function, coil 0 and holding registers 0 to 7.
 */
#include <errno.h>
#include <modbus.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static void fill(uint16_t *input)
{
    float level = 12.5f;
    double third = 1.0 / 3;
    uint32_t bits;
    int64_t wide;

    memcpy(&bits, &level, sizeof bits);
    input[0] = input[3] = bits >> 16;
    input[1] = input[2] = bits & 0xFFFF;
    input[4] = (uint16_t)-1234;
    input[5] = 54321;
    MODBUS_SET_INT32_TO_INT16(input, 6, -123456789);
    MODBUS_SET_INT32_TO_INT16(input, 8, 3123456789u);
    memcpy(&wide, &third, sizeof wide);
    MODBUS_SET_INT64_TO_INT16(input, 10, wide);
    input[14] = 0x3412;
}

static void serve(modbus_t *bus, modbus_mapping_t *map, int only)
{
    uint8_t request[MODBUS_MAX_ADU_LENGTH];

    for (;;) {
        int length = modbus_receive(bus, request);
        if (length < 0 && errno != ETIMEDOUT && errno < MODBUS_ENOBASE)
            return;
        if (length <= 0)
            continue;
        int function = request[modbus_get_header_length(bus)];
        if (only && (function == 6 || function == 16) && function != only) {
            modbus_reply_exception(bus, request, MODBUS_EXCEPTION_ILLEGAL_FUNCTION);
            continue;
        }
        modbus_reply(bus, request, length, map);
        if (function > 4) {
            printf("%d %d", function, map->tab_bits[0]);
            for (int i = 0; i < 8; i++)
                printf(" %d", map->tab_registers[i]);
            printf("\n");
        }
    }
}

int main(int argc, char **argv)
{
    if (argc < 4)
        return 2;
    setvbuf(stdout, NULL, _IOLBF, 0);
    modbus_mapping_t *map = modbus_mapping_new(64, 64, 64, 64);
    fill(map->tab_input_registers);
    map->tab_input_bits[3] = 1;

    if (strcmp(argv[1], "rtu") == 0) {
        modbus_t *bus = modbus_new_rtu(argv[2], 19200, 'N', 8, 1);
        if (modbus_set_slave(bus, argc > 4 ? atoi(argv[4]) : 1) < 0 || modbus_connect(bus) < 0)
            return 1;
        puts("ready");
        serve(bus, map, atoi(argv[3]));
        return 0;
    }
    modbus_t *bus = modbus_new_tcp("127.0.0.1", atoi(argv[2]));
    int listener = modbus_tcp_listen(bus, 4);
    if (listener < 0)
        return 1;
    puts("ready");
    while (modbus_tcp_accept(bus, &listener) >= 0) {
        serve(bus, map, atoi(argv[3]));
        modbus_close(bus);
    }
    return 1;
}
