/* The board's loop. Here its converters are text: readings come in, and volts go out. */
#include <stdio.h>

#include "controller.h"

static int read_accelerometers(slq_real *y)
{
    for (int j = 0; j < SLQ_SENSORS; j++) {
        double reading;
        if (scanf("%lf", &reading) != 1) return 0;
        y[j] = (slq_real)reading;
    }
    return 1;
}

static void drive_amplifier(const slq_real *u)
{
    printf("%9.4f %9.4f\n", (double)u[0], (double)u[1]);
}

int main(void)
{
    slq_controller controller;
    slq_real readings[SLQ_SENSORS], volts[SLQ_ACTUATORS] = {0};

    slq_reset(&controller);
    while (read_accelerometers(readings)) { /* every SLQ_SAMPLE_TIME */
        drive_amplifier(volts);             /* the last sample's, since SLQ_DELAY is 1 */
        slq_step(&controller, readings, volts);
    }
    return 0;
}
