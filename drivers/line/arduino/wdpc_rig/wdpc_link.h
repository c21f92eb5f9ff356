// This is the board's side of wdpc's serial protocol, version 1, which docs/serial-protocol.md specifies.
// It answers the PC's requests, and stops each actuator when its commands stop arriving.
#pragma once

#include <Arduino.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define WDPC_COUNT(table) (sizeof(table) / sizeof((table)[0]))

namespace wdpc {

struct Sensor {
  const char *key;
  float (*read)();
};

struct Actuator {
  const char *key;
  float (*drive)(float);  // This sets the output, and returns the value that was really applied.
  float lowest, highest, safe;
};

// Adds one byte to a CRC-16/CCITT-FALSE checksum, which starts at 0xFFFF.
inline uint16_t addToCrc(uint16_t crc, uint8_t byte) {
  crc ^= uint16_t(byte) << 8;
  for (int bit = 0; bit < 8; bit++) crc = crc & 0x8000 ? (crc << 1) ^ 0x1021 : crc << 1;
  return crc;
}

// Sends one line of a reply. The checksum and the line end follow when the object goes out of scope.
class Reply : public Print {
 public:
  explicit Reply(Print &port) : port_(port) { port_.write('\n'); }

  ~Reply() {
    port_.write('*');
    for (int shift = 12; shift >= 0; shift -= 4) port_.write("0123456789ABCDEF"[(crc_ >> shift) & 15]);
    port_.write('\n');
  }

  size_t write(uint8_t byte) override {
    crc_ = addToCrc(crc_, byte);
    return port_.write(byte);
  }

 private:
  Print &port_;
  uint16_t crc_ = 0xFFFF;
};

// Serves the sketch's sensors and actuators on a serial port. Call begin() once, and then poll() continuously.
template <size_t SENSORS, size_t ACTUATORS>
class Link {
 public:
  Link(Stream &port, const Sensor *sensors, const Actuator *actuators, uint32_t timeoutMs)
      : port_(port), sensors_(sensors), actuators_(actuators), timeoutMs_(timeoutMs) {}

  void begin() {
    for (size_t i = 0; i < ACTUATORS; i++) stop(i);
  }

  // Checks the time-outs, and then reads at most one byte, so that a flood of input cannot delay the next check.
  void poll() {
    for (size_t i = 0; i < ACTUATORS; i++) {
      // The unsigned difference is right when millis() wraps, after 49 days.
      if (commanded_[i] && uint32_t(millis() - commandedAt_[i]) > timeoutMs_) stop(i);
    }
    int byte = port_.read();
    if (byte == '\n' || byte == '\r') {
      if (intact()) answer();
      length_ = 0;
    } else if (byte >= 0 && length_ <= MOST_BYTES) {
      line_[length_++] = char(byte);
    }
  }

 private:
  static const size_t MOST_BYTES = 240;
  static const int DECIMALS = 5;

  void stop(size_t i) {
    actuators_[i].drive(actuators_[i].safe);
    commanded_[i] = false;
  }

  // Returns whether the line's checksum is right, and removes the checksum from the line.
  bool intact() {
    if (length_ < 6 || length_ > MOST_BYTES || line_[length_ - 5] != '*') return false;
    uint16_t crc = 0xFFFF;
    for (size_t i = 0; i < length_ - 5; i++) crc = addToCrc(crc, line_[i]);
    line_[length_] = line_[length_ - 5] = '\0';
    char *end;
    return strtoul(line_ + length_ - 4, &end, 16) == crc && end == line_ + length_;
  }

  void answer() {
    const char *tag = strtok(line_, " ");
    const char *verb = strtok(nullptr, " ");
    // A port that echoes sends the board's own replies back to it. They must not be answered.
    if (!verb || is(verb, "ok") || is(verb, "error")) return;
    Reply reply(port_);
    reply.print(tag);
    if (is(verb, "hello")) {
      reply.print(" ok protocol=1");
    } else if (is(verb, "kind") || is(verb, "get") || is(verb, "set")) {
      reply.print(" ok");
      while (char *field = strtok(nullptr, " ")) answerField(verb, field, reply);
    } else {
      reply.print(" error");
    }
  }

  void answerField(const char *verb, char *key, Reply &reply) {
    char *value = strchr(key, '=');
    if (value) *value++ = '\0';
    reply.print(" ");
    reply.print(key);
    reply.print("=");
    int sensor = find(sensors_, SENSORS, key), actuator = find(actuators_, ACTUATORS, key);
    if (is(verb, "kind")) {
      reply.print(sensor >= 0 ? "sensor" : actuator >= 0 ? "actuator" : "unknown");
    } else if (is(verb, "get") && sensor >= 0) {
      reply.print(sensors_[sensor].read(), DECIMALS);
    } else if (is(verb, "set") && actuator >= 0) {
      set(actuator, value, reply);
    } else {
      reply.print("unknown");
    }
  }

  void set(size_t i, char *text, Reply &reply) {
    char *end = text;
    float value = text ? strtod(text, &end) : NAN;
    const float lowest = actuators_[i].lowest, highest = actuators_[i].highest;
    const float slack = (highest - lowest) * 1e-5f;  // An AVR's strtod can be wrong in the last digit.
    // The range test is negated, so that it refuses NaN too.
    if (end == text || *end || !(value >= lowest - slack && value <= highest + slack)) {
      reply.print("refused");
      return;
    }
    commanded_[i] = true;
    commandedAt_[i] = millis();
    reply.print(actuators_[i].drive(value < lowest ? lowest : value > highest ? highest : value), DECIMALS);
  }

  static bool is(const char *a, const char *b) { return strcmp(a, b) == 0; }

  template <typename Channel>
  static int find(const Channel *table, size_t count, const char *key) {
    for (size_t i = 0; i < count; i++) {
      if (is(table[i].key, key)) return int(i);
    }
    return -1;
  }

  Stream &port_;
  const Sensor *sensors_;
  const Actuator *actuators_;
  const uint32_t timeoutMs_;
  bool commanded_[ACTUATORS] = {};
  uint32_t commandedAt_[ACTUATORS] = {};
  char line_[MOST_BYTES + 1];
  size_t length_ = 0;
};

}  // namespace wdpc
