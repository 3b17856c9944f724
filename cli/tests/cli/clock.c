/* Preloaded into a broker: its wall clock is a day ahead while the file "ahead" exists. */
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t clock, struct timespec *time) {
    int is_ahead = clock == CLOCK_REALTIME && access("ahead", F_OK) == 0;
    int result = syscall(SYS_clock_gettime, clock, time);
    time->tv_sec += is_ahead ? 24 * 60 * 60 : 0;
    return result;
}
