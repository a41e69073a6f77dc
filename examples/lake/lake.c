/* Phosphorus in a shallow lake (Carpenter, Ludwig and Brock 1999), as a stand-in for your model.
 *
 * The load is halved after 30 years. Once the water is rich enough, the sediment gives phosphorus back.
 * It reads a namelist, and writes lake.csv in the current folder.
 */
#include <stdio.h>

#define YEARS 60
#define STEPS_A_YEAR 100

int main(int count, char **arguments) {
    double load, loss, recycling, phosphorus = 0.1;
    FILE *namelist = count == 2 ? fopen(arguments[1], "r") : NULL;
    const char *layout = " &lake load = %lf loss = %lf recycling = %lf";
    if (!namelist || fscanf(namelist, layout, &load, &loss, &recycling) != 3) {
        fprintf(stderr, "usage: lake NAMELIST\n");
        return 2;
    }
    printf("load %g, loss %g, recycling %g\n", load, loss, recycling);

    FILE *output = fopen("lake.csv", "w");
    if (!output) return 1;
    fprintf(output, "time,phosphorus (g/m2)\n");
    for (int year = 1; year <= YEARS; year++) {
        for (int step = 0; step < STEPS_A_YEAR; step++) {
            double square = phosphorus * phosphorus;
            double gain = (year <= 30 ? load : load / 2) + recycling * square / (1 + square);
            phosphorus += (gain - loss * phosphorus) / STEPS_A_YEAR;
        }
        fprintf(output, "%d,%.8g\n", year, phosphorus);
    }
    return fclose(output);
}
