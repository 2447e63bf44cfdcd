/* Saves a number without a sync. The test looks for the line that is marked below. */
#include "common.h"

static __attribute__((noinline)) void save_number(FILE *file) {
    fwrite(&(long){7}, sizeof(long), 1, file);
    require(fflush(file) == 0); /* the write */
}

static void run(void) {
    FILE *file = fopen("f", "r+");
    save_number(file);
    require(sync_file_range(fileno(file), 0, 0, SYNC_FILE_RANGE_WRITE | SYNC_FILE_RANGE_WAIT_AFTER) == 0);
    acknowledge();
}

static void check(void) { require(!acknowledged() || number_at("f", 0) == 7); }
