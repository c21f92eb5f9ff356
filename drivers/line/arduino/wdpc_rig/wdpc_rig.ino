// A tank rig for wdpc's serial link: a level sensor on A0, and a pump driver on PWM pin 9.
// Change the numbers and the two tables to fit your rig. wdpc_link.h needs no change.
//
// Fit a pull-down resistor to the pump driver's input: the pin floats while the board resets.

#include "wdpc_link.h"

const long BAUDRATE = 115200;

// The pump stops when it has had no command for this long. wdpc sends one at least every second, at any sample time.
const uint32_t COMMAND_TIMEOUT_MS = 5000;

const int LEVEL_PIN = A0;
const float LEVEL_CM_AT_FULL_SCALE = 100;
const int PUMP_PIN = 9;
const float PUMP_VOLTS_AT_FULL_SCALE = 22;

// Return NAN where you can tell that the sensor has failed. Never return an old value.
float readLevel() {
  long sum = 0;
  for (int i = 0; i < 16; i++) sum += analogRead(LEVEL_PIN);
  return sum / 16.0f / 1023 * LEVEL_CM_AT_FULL_SCALE;
}

// Returns what the pump really gets. It rounds down, so the pump never gets more than was asked.
float drivePump(float volts) {
  int duty = int(volts / PUMP_VOLTS_AT_FULL_SCALE * 255);
  analogWrite(PUMP_PIN, duty);
  return duty * PUMP_VOLTS_AT_FULL_SCALE / 255;
}

const wdpc::Sensor sensors[] = {
    // key, function
    {"level", readLevel},
};

const wdpc::Actuator actuators[] = {
    // key, function, lowest, highest, safe
    {"pump", drivePump, 0, PUMP_VOLTS_AT_FULL_SCALE, 0},
};

wdpc::Link<WDPC_COUNT(sensors), WDPC_COUNT(actuators)> rig(Serial, sensors, actuators, COMMAND_TIMEOUT_MS);

void setup() {
  pinMode(PUMP_PIN, OUTPUT);
  rig.begin();
  Serial.begin(BAUDRATE);
  Serial.println("wdpc rig ready");
}

// Nothing here may block: the pump is stopped from within poll().
void loop() { rig.poll(); }
